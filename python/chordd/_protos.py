"""The messages of the local API. They have a pool of their own, so they clash with none of the program's."""

from importlib import resources
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, message_factory

_pool = descriptor_pool.DescriptorPool()
_files = descriptor_pb2.FileDescriptorSet.FromString(resources.files("chordd").joinpath("protos.binpb").read_bytes())
for _file in _files.file:
    _pool.AddSerializedFile(_file.SerializeToString())
# The first came with protobuf 4.22, and the second went with 6.
_class_for = getattr(message_factory, "GetMessageClass", None) or message_factory.MessageFactory(_pool).GetPrototype


def _message(name: str) -> Any:
    return _class_for(_pool.FindMessageTypeByName(name))


Request = _message("chord.api.Request")
Response = _message("chord.api.Response")
Bundle = _message("chord.wire.Bundle")
Entries = _message("chord.backup.Entries")
Outcomes = _message("chord.job.Outcomes")
Submission = _message("chord.job.Submission")
Collection = _message("chord.job.Collection")
Progress = _message("chord.job.Progress")
Listing = _message("chord.job.Listing")


def word_of(message: Any, field: str) -> str:
    """The value of an enum, in lower case; "other" if a later release has added it."""
    value = message.DESCRIPTOR.fields_by_name[field].enum_type.values_by_number.get(getattr(message, field))
    return "other" if value is None else str(value.name).lower()
