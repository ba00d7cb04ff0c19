# Sourced. Cargo builds as the invoking user, and runs what it built as root, which namespaces need.
export TESTS_PREBUILT=1 PATH="$PATH:/usr/sbin:/sbin"
if ((EUID != 0)); then
    host=$(rustc -vV | sed -n 's/^host: //p' | tr 'a-z.-' 'A-Z__')
    export "CARGO_TARGET_${host}_RUNNER=sudo --preserve-env env PATH=$PATH"
fi
