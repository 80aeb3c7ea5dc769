# Sourced by the other scripts, from the top of the checkout.

# uv compiles nothing ahead, so every process would compile its imports anew.
unset PYTHONDONTWRITEBYTECODE

QT_PACKAGES="xvfb xauth libgl1 libegl1 libgl1-mesa-dri libglx-mesa0 libxkbcommon-x11-0 libdbus-1-3
libxcb-cursor0 libxcb-icccm4 libxcb-image0 libxcb-keysyms1 libxcb-randr0 libxcb-render-util0
libxcb-shape0 libxcb-xinerama0 libxcb-xfixes0 libfontconfig1 libglib2.0-0 fonts-dejavu-core"

# Make .venv and install the project with the extras in $1, unless that is done already.
install_project() {
    if [ ! -x .venv/bin/python ]; then
        "${PYTHON:-python3}" -m venv .venv
    fi
    local stamp=".venv/installed-$1"
    if ! cmp -s pyproject.toml "$stamp"; then
        # uv takes a tenth of pip's time, but does not read pip's settings, such as a mirror.
        { .venv/bin/python -m pip install --quiet uv &&
            .venv/bin/python -m uv pip install --quiet --editable ".[$1]"; } ||
            .venv/bin/python -m pip install --quiet --editable ".[$1]"
        cp pyproject.toml "$stamp"
    fi
}

# Install into the folder .venv/$1, which a test can put before the environment's own packages.
install_apart() {
    local folder=".venv/$1"
    [ "$(cat "$folder/installed" 2>/dev/null)" != "$*" ] || return 0
    rm -rf "$folder"
    .venv/bin/python -m uv pip install --quiet --target "$folder" "${@:2}" ||
        .venv/bin/python -m pip install --quiet --target "$folder" "${@:2}"
    echo "$*" >"$folder/installed"
}

# Make .venv/lowest: the oldest direct dependencies, and whichever test tools go with them.
install_lowest() {
    local uv=(.venv/bin/python -m uv --quiet) lowest=(--python .venv/lowest)
    "${uv[@]}" venv --clear --python .venv/bin/python .venv/lowest
    "${uv[@]}" pip compile "${lowest[@]}" --resolution lowest-direct --no-deps \
        --extra all --output-file .venv/lowest/pins.txt pyproject.toml
    "${uv[@]}" pip install "${lowest[@]}" --constraints .venv/lowest/pins.txt --editable ".[all,test]"
}

has_screen() {
    [ "$(uname)" != Linux ] || [ -n "${DISPLAY:-}${WAYLAND_DISPLAY:-}" ]
}

install_virtual_screen() {
    if ! command -v dpkg-query >/dev/null; then
        command -v xvfb-run >/dev/null && return
        echo "There is no screen. Install Xvfb and Qt's X11 libraries, then run this again." >&2
        exit 1
    fi
    local missing="" package
    for package in $QT_PACKAGES; do
        # Newer Debians add t64 to some library names.
        { dpkg-query -W -f='${Status}\n' "$package" "${package}t64" 2>/dev/null || true; } |
            grep -c 'ok installed' >/dev/null && continue
        missing="$missing $package"
    done
    [ -n "$missing" ] || return 0
    if [ "$(id -u)" != 0 ]; then
        echo "There is no screen. Install a virtual one, then run this again:" >&2
        echo "  sudo apt-get update && sudo apt-get install -y$missing" >&2
        exit 1
    fi
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq $missing >/dev/null
}

# Run a command on the real screen, or else on a virtual one.
on_screen() {
    if has_screen; then
        "$@"
    else
        install_virtual_screen
        env -u QT_QPA_PLATFORM xvfb-run --auto-servernum --server-args="-screen 0 1600x1000x24" "$@"
    fi
}
