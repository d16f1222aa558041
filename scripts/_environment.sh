# Sourced by demo and test: `prepare FOLDER EXTRAS` makes a virtual environment with jaxkrige in it.
root=$(cd "$(dirname "$0")/.." && pwd)

prepare() {
    environment=$root/$1
    python=${PYTHON:-python3}
    if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "jaxkrige needs Python 3.11 or newer. Name one with PYTHON=..." >&2
        exit 1
    fi
    # The copy of pyproject.toml marks a finished install, and shows when it is out of date.
    if ! cmp -s "$root/pyproject.toml" "$environment/installed.toml"; then
        echo "Installing into $1; this takes a minute or two, once." >&2
        "$python" -m venv "$environment"
        "$environment/bin/python" -m pip install --quiet --disable-pip-version-check -e "$root$2"
        cp "$root/pyproject.toml" "$environment/installed.toml"
    fi
}
