# Completion for freshet. It reads --help, so it knows whatever the installed program knows.
# shellcheck shell=bash

# Prints each option of a command on one line.
_freshet_options()
{
    "$1" "$2" --help 2>/dev/null | sed -Ez 's/\n {20,}/ /g' | grep -E '^ +-'
}

_freshet_words()
{
    mapfile -t COMPREPLY < <(compgen -W "$1" -- "$cur")
}

# Completes the value of the option that $1 describes, and fails if it takes none.
_freshet_value()
{
    local takes='--[a-z-]+ ([A-Z][^ ]*)' choices=': one of ([^(]*)'
    if [[ $1 =~ $choices ]]; then
        _freshet_words "${BASH_REMATCH[1]//,/}"
    elif [[ $1 =~ $takes ]]; then
        case ${BASH_REMATCH[1]} in
        FILE | WORD) _filedir ;;
        DIRECTORY) _filedir -d ;;
        INTERFACE) _available_interfaces ;;
        RATE) [[ $1 != *'default auto'* ]] || _freshet_words auto ;;
        *'|forever') _freshet_words forever ;;
        esac
    else
        return 1
    fi
    return 0
}

_freshet_instances()
{
    find /run/freshet "${XDG_RUNTIME_DIR:-/run}/freshet" -maxdepth 2 -name '*.sock' -printf '%f\n' \
        2>/dev/null | sed 's/\.sock$//'
}

_freshet()
{
    local cur prev words cword split options
    _init_completion -s || return
    if ((cword == 1)); then
        _freshet_words "$("$1" --help | sed -En 's/^  freshet ([a-z]+).*/\1/p') --help --version"
        return
    fi

    options=$(_freshet_options "$1" "${words[1]}")
    [[ $prev == -* ]] && _freshet_value "$(grep -F -e " $prev " -e " $prev," <<<"$options")" && return
    [[ $split == true ]] && return
    case ${words[1]}:$cword:$cur in
    *:*:-*) _freshet_words "$(grep -Eo '^ +(-., )?--[a-z-]+' <<<"$options" | sed 's/.* //')" ;;
    keygen:2:*) _freshet_words 'signing group' ;;
    keygen:* | send:*) _filedir ;;
    receive:*) _filedir -d ;;
    status:*) _freshet_words "$(_freshet_instances)" ;;
    esac
}

complete -F _freshet freshet
