# Sourced by the other tools: makes .venv, and installs into it again whenever pyproject.toml changes.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv=$root/.venv

# Usage: prepare_environment [EXTRA]
prepare_environment() {
    local stamp=$venv/installed-${1:-base} python=${PYTHON:-python3}
    cmp -s "$root/pyproject.toml" "$stamp" && return
    echo "Setting up $venv ..." >&2
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "sdrqd needs Python 3.11 or later; install it, or name one in PYTHON." >&2
        exit 2
    fi
    [ -x "$venv/bin/pip" ] || "$python" -m venv "$venv" >&2
    "$venv/bin/pip" install --quiet --editable "$root${1:+[$1]}" >&2
    cp "$root/pyproject.toml" "$stamp"
}
