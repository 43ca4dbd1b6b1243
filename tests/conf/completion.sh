#!/usr/bin/env bash
# completion.sh FRESHET: what the Tab key offers.
library=/usr/share/bash-completion/bash_completion
[ -r $library ] || { echo "needs the package bash-completion" && exit 77; }
# shellcheck source=/dev/null
. $library && . "$(dirname "$0")/../../conf/completion.bash" || exit

freshet=$(realpath "$1")
work=$(mktemp -d)
trap 'rm -r "$work"' EXIT
cd "$work" && mkdir tree && touch table.conf || exit
status=0

# shellcheck disable=SC2317 # stands in for the builtin, which works only under readline
compopt() { :; }

# offers WANTED WORD...
offers() {
    COMP_WORDS=("$freshet" "${@:2}")
    COMP_CWORD=$(($# - 1)) COMP_LINE=${COMP_WORDS[*]} COMPREPLY=()
    COMP_POINT=${#COMP_LINE}
    _freshet "$freshet"
    local offered
    offered=$(printf '%s\n' "${COMPREPLY[@]}" | LC_ALL=C sort -u | xargs)
    [ "$offered" = "$1" ] || { echo "${*:2}: wanted \"$1\", got \"$offered\"" && status=1; }
}

offers 'send simulate status' s
offers '--rate --remove-sent --rounds' send --r
offers '--repair-url' receive --r
offers '--address' send --a
offers 'raptor raptorq reed-solomon' send --code r
offers 'qr-103-52' simulate --code q
offers 'keep newer replace' receive --existing ''
offers 'auto' send --rate ''
offers '' send --min-rate ''
offers 'table.conf tree' send -c t
offers 'table.conf tree' send --watch t
offers 'tree' send --move-sent t
offers 'tree' receive t
offers 'group signing' keygen ''
exit $status
