# Sourced by the other scripts, with $root set to the checkout. Makes $root/.venv from the pinned versions,
# and again when they change. pip's own configuration applies, such as PIP_EXTRA_INDEX_URL for a CPU-only torch.

venv="$root/.venv"
stamp="$(cat "$root/requirements.txt" "$root/pyproject.toml" | cksum) $root"

is_ready() {
    [ -x "$venv/bin/python" ] && [ "$(cat "$venv/stamp" 2>/dev/null)" = "$stamp" ]
}

find_python() {
    for python in ${PYTHON:-python3 python3.11 python3.12 python3.13 python3.14}; do
        if "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            return
        fi
    done
    echo "This needs Python 3.11 or newer: install it, or name it in \$PYTHON." >&2
    exit 1
}

set_up() {
    # If two scripts start at once, one waits for the other.
    if command -v flock >/dev/null; then
        exec 9<"$root/requirements.txt"
        flock 9
    fi
    if is_ready; then
        return
    fi
    echo "Setting up $venv from the pinned versions. The first time takes a few minutes."
    rm -f "$venv/stamp"
    # A virtual environment stops working when it is moved, or when its Python goes.
    if [ "$(cat "$venv/place" 2>/dev/null)" != "$root" ] || ! "$venv/bin/python" -c 'import pip' 2>/dev/null; then
        find_python
        "$python" -m venv --clear "$venv"
        echo "$root" >"$venv/place"
    fi
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --requirement "$root/requirements.txt"
    "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --no-deps --no-build-isolation \
        --editable "$root"
    echo "$stamp" >"$venv/stamp"
}

if ! is_ready; then
    # Standard output is the command's own, which may be JSON.
    (set_up) >&2
fi
