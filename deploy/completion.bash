# shellcheck shell=bash
# Completes the commands and flags of chordd's programs from their own --help, and else file names.
_chordd() {
  local command=("$1") word help
  help=$("$1" --help 2>/dev/null)
  local flags=$help
  for word in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
    [[ $word == -- ]] && return
    [[ $word =~ ^[a-z]+$ && ${help#*Subcommands:} == *$'\n'"  $word "* && $help == *Subcommands:* ]] || continue
    command+=("$word")
    help=$("${command[@]}" --help 2>/dev/null)
    flags+=$'\n'$help
  done
  local choices
  if [[ $2 == -* ]]; then
    choices=$(grep -oE '^  (-[a-z],)?--[a-z-]+' <<<"$flags" | sed 's/-[a-z],//' | sort -u)
  elif [[ $3 != --socket ]]; then
    choices=$(sed -n '/^Subcommands:/,/^$/s/^  \([a-z]\+\) .*/\1/p' <<<"$help")
  fi
  mapfile -t COMPREPLY < <(compgen -W "$choices" -- "$2")
}
complete -o default -F _chordd chordd chordctl chord-chat chord-sim
