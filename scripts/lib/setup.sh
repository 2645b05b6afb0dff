# shellcheck shell=bash
# Set-up that the scripts share. Source it after `set -euo pipefail`.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
TARGET=$(realpath --canonicalize-missing "${CARGO_TARGET_DIR:-$ROOT/target}")
PATH=$PATH:/usr/sbin:/sbin

# Mininet and os-ken belong to the distribution's Python, which need not be first on the PATH.
SYSTEM_PYTHON=/usr/bin/python3

# The last release. Its daemons must work in any mix with this checkout's.
RELEASED_COMMIT=38b861b39b36ace06c7c9034f6c09551bb56a5fb

say() { printf '==> %s\n' "$*" >&2; }

die() {
    printf '%s: %s\n' "${0##*/}" "$*" >&2
    exit 1
}

# Empty for root; otherwise the words that make a command root's.
SUDO=()
((EUID == 0)) || SUDO=(sudo)

need_root() {
    ((EUID == 0)) || command -v sudo >/dev/null || die "this needs root; install sudo, or run it as root"
}

as_root() {
    need_root
    "${SUDO[@]}" "$@"
}

# need_packages NAME...: installs the missing ones, without starting or enabling their services.
need_packages() {
    command -v apt-get >/dev/null || {
        say "Not Debian or Ubuntu; assuming the equivalents of: $*"
        return
    }
    local package missing=()
    for package; do
        [[ $(dpkg-query --show --showformat='${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    say "Installing with apt: ${missing[*]}"
    as_root "$ROOT/scripts/lib/install-packages" "${missing[@]}" >&2 ||
        die "apt could not install ${missing[*]}; see its messages above"
}

# What Mininet and a private Open vSwitch need.
need_network_packages() {
    need_packages ethtool iproute2 iputils-ping mininet openvswitch-switch procps
}

# need_venv NAME [VENV OPTION...]: installs scripts/lib/NAME.txt into $TARGET/venv/NAME. Packages in
# NAME-build.txt go in first, and build the rest. Returns non-zero if pip fails.
need_venv() {
    local name=$1 venv=$TARGET/venv/$1 lists=$ROOT/scripts/lib/$1 wanted
    shift
    wanted=$(echo "$venv" && "$SYSTEM_PYTHON" --version && cat "$lists"*.txt)
    [[ $(cat "$venv/installed" 2>/dev/null) != "$wanted" ]] || return 0
    need_packages python3-venv
    say "Installing with pip, into $venv: $(grep --no-filename '^[^#]' "$lists"*.txt | xargs)"
    "$SYSTEM_PYTHON" -m venv --clear "$@" "$venv" || return
    local pip=("$venv/bin/python" -m pip install --quiet --disable-pip-version-check)
    if [[ -f $lists-build.txt ]]; then
        "${pip[@]}" --requirement "$lists-build.txt" >&2 || return
        pip+=(--no-build-isolation)
    fi
    "${pip[@]}" --requirement "$lists.txt" >&2 || return
    echo "$wanted" >"$venv/installed"
}

# Sets PYTHON to an interpreter that has ruff, mypy, pytest and the distribution's modules.
need_python_tools() {
    need_venv tools --system-site-packages || die "pip could not install scripts/lib/tools.txt"
    export PYTHON=$TARGET/venv/tools/bin/python
}

# Sets ANCHOR_RYU_PYTHON to an interpreter that has Ryu, or returns non-zero.
need_ryu() {
    [[ -z ${ANCHOR_RYU_PYTHON:-} ]] || return 0
    need_packages python3
    "$SYSTEM_PYTHON" -c 'import sys; sys.exit(sys.version_info >= (3, 12))' || {
        say "Ryu's last release does not install on $("$SYSTEM_PYTHON" --version)"
        return 1
    }
    need_venv ryu || return
    export ANCHOR_RYU_PYTHON=$TARGET/venv/ryu/bin/python
}

need_rust() {
    command -v cargo >/dev/null || die "cargo is not on the PATH; install Rust from https://rustup.rs"
    # SQLite is compiled in.
    need_packages gcc libc6-dev
}

# need_anchor debug|release [CARGO OPTION...]: builds the binary and sets ANCHOR_BIN, unless that
# names one already.
need_anchor() {
    if [[ -z ${ANCHOR_BIN:-} ]]; then
        local profile=$1
        shift
        need_rust
        say "Building anchor ($profile)"
        cargo build --locked --manifest-path "$ROOT/Cargo.toml" --target-dir "$TARGET" \
            --profile "${profile/debug/dev}" --bins "$@"
        ANCHOR_BIN=$TARGET/$profile/anchor
    fi
    [[ -f $ANCHOR_BIN && -x $ANCHOR_BIN ]] ||
        die "ANCHOR_BIN is $ANCHOR_BIN, which is not a program; unset it to build one"
    ANCHOR_BIN=$(realpath "$ANCHOR_BIN")
    export ANCHOR_BIN
}

# Sets ANCHOR_RELEASED_BIN to the last release's binary, unless that names one already. Builds it
# once, from git's history, and returns non-zero if that lacks it.
need_released_anchor() {
    if [[ -z ${ANCHOR_RELEASED_BIN:-} ]]; then
        local binary=$TARGET/released/$RELEASED_COMMIT/anchor
        if [[ ! -x $binary ]]; then
            git -C "$ROOT" cat-file -e "$RELEASED_COMMIT^{commit}" || {
                say "The last release, ${RELEASED_COMMIT:0:7}, is not in this checkout's history." \
                    "In a shallow clone, run 'git fetch --unshallow'; or set ANCHOR_RELEASED_BIN."
                return 1
            }
            need_rust
            say "Building the last release, ${RELEASED_COMMIT:0:7}"
            "$ROOT/scripts/lib/build-commit" "$RELEASED_COMMIT" "$TARGET/debug" "$binary" ||
                die "could not build the last release; see the messages above"
        fi
        ANCHOR_RELEASED_BIN=$binary
    fi
    [[ -f $ANCHOR_RELEASED_BIN && -x $ANCHOR_RELEASED_BIN ]] ||
        die "ANCHOR_RELEASED_BIN is $ANCHOR_RELEASED_BIN, which is not a program; unset it to build one"
    export ANCHOR_RELEASED_BIN
}

# Sets ISOLATE to the words that run a command as root in namespaces of its own.
isolation() {
    need_root
    local name kept=()
    # sudo would drop these.
    for name in PATH CI "${!ANCHOR_@}"; do
        [[ ! -v $name ]] || kept+=("$name=${!name}")
    done
    ISOLATE=("${SUDO[@]}" env "${kept[@]}" "PYTHONPATH=$ROOT/mininet" PYTHONDONTWRITEBYTECODE=1
        "$ROOT/scripts/lib/isolate")
}

# isolated COMMAND...: see scripts/lib/isolate.
isolated() {
    isolation
    "${ISOLATE[@]}" "$@"
}
