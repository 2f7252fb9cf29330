"""Calls a worker's function, whatever it does."""

import asyncio
import concurrent.futures
import inspect
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

Function = Callable[[Any], Any]
#: These would end the worker, or cannot travel in a future.
UNRULY = (SystemExit, StopIteration, asyncio.CancelledError, concurrent.futures.CancelledError)
MOST_ERROR_OUTPUT = 2048


def check_function(function: object, may_be_async: bool) -> None:
    if not callable(function) or inspect.isgeneratorfunction(function) or inspect.isasyncgenfunction(function):
        raise TypeError("a worker needs a function that returns each job's output")
    if inspect.iscoroutinefunction(function) and not may_be_async:
        raise TypeError("a coroutine function needs the worker of chordd.aio")


def call(function: Function, argument: bytes | str) -> Any:
    try:
        return function(argument)
    except UNRULY as error:
        raise RuntimeError(f"the function has raised {error!r}") from error


def check_has_run(result: object) -> None:
    if inspect.isawaitable(result) or inspect.isgenerator(result):
        raise TypeError(f"the function has returned a {type(result).__name__}, so the job has not run")


def error_output_of(error: BaseException) -> bytes:
    """The last frames of the traceback that are not this package's, a line each."""
    frames = [each for each in traceback.extract_tb((error.__cause__ or error).__traceback__)
              if Path(each.filename).parent != Path(__file__).parent and "concurrent" not in Path(each.filename).parts]
    text = "".join(f"{each.filename}:{each.lineno} in {each.name}: {each.line}\n" for each in frames[-8:])
    return text.encode(errors="backslashreplace")[-MOST_ERROR_OUTPUT:]
