# shellcheck shell=bash
# Set-up that the scripts share. Source it after `set -euo pipefail`.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
TARGET=$(realpath --canonicalize-missing "${CARGO_TARGET_DIR:-$ROOT/target}")
PATH=$PATH:/usr/sbin:/sbin

# Mininet and os-ken belong to the distribution's Python, which need not be first on the PATH.
SYSTEM_PYTHON=/usr/bin/python3

# The daemons and the files of both must work in any mix with this checkout's.
RELEASE_0_1_0=38b861b39b36ace06c7c9034f6c09551bb56a5fb
LAST_RELEASE=34bf60f13a8c22ba3aafbfd7a4e7dffd2759bbd2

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

# The build that `cargo test` makes in CI, so that nothing is compiled a second time.
need_test_build() {
    need_packages libprotobuf-dev protobuf-compiler
    need_anchor debug --workspace --tests --examples --features etcd
}

# need_release VARIABLE COMMIT: sets the variable to that release's binary, unless it names one
# already. Builds it once, from git's history, and returns non-zero if that lacks it.
need_release() {
    local variable=$1 commit=$2 binary=${!1:-}
    if [[ -z $binary ]]; then
        binary=$TARGET/released/$commit/anchor
        if [[ ! -x $binary ]]; then
            git -C "$ROOT" cat-file -e "$commit^{commit}" || {
                say "The release ${commit:0:7} is not in this checkout's history." \
                    "In a shallow clone, run 'git fetch --unshallow'; or set $variable."
                return 1
            }
            need_rust
            say "Building the release ${commit:0:7}"
            "$ROOT/scripts/lib/build-commit" "$commit" "$TARGET" "$binary" ||
                die "could not build the release ${commit:0:7}; see the messages above"
        fi
    fi
    [[ -f $binary && -x $binary ]] ||
        die "$variable is $binary, which is not a program; unset it to build one"
    export "$variable=$binary"
}

need_releases() {
    need_release ANCHOR_RELEASE_0_1_0_BIN "$RELEASE_0_1_0" &&
        need_release ANCHOR_RELEASED_BIN "$LAST_RELEASE"
}

# need_toolchain VERSION: sets TOOLCHAIN to the folder of that Rust's programs. It is rustup's if
# rustup has it, and otherwise conda-forge's.
need_toolchain() {
    local version=$1 prefix=$TARGET/rust-$1 name
    name=$(rustup toolchain list 2>/dev/null | grep --only-matching --max-count 1 "^${version}[.-][^ ]*") || true
    if [[ $name ]]; then
        prefix=$(rustup run "$name" rustc --print sysroot)
    elif [[ ! -e $prefix/installed ]]; then
        command -v micromamba >/dev/null ||
            die "this needs Rust $version; run 'rustup toolchain install $version', or install micromamba"
        say "Installing Rust $version.0 from conda-forge, into $prefix"
        rm -rf "$prefix"
        micromamba create --quiet --yes --prefix "$prefix" --override-channels --channel conda-forge \
            "rust=$version.0" >&2 || die "micromamba could not install Rust $version.0; see its messages above"
        touch "$prefix/installed"
    fi
    TOOLCHAIN=$prefix/bin
    [[ $("$TOOLCHAIN/rustc" --version) == "rustc $version."* ]] || die "$TOOLCHAIN/rustc is not Rust $version"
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
