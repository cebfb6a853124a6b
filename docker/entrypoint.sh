# The arguments are those of fracfp, or a command that begins with one of the words below.
case "${1:-}" in
    fracfp | mpirun | mpiexec | python | sh | bash) ;;
    *) set -- fracfp "$@" ;;
esac

# Results belong to the caller, who owns the mounted folder. A user given by --user stays as it is.
if [ "$(id -u)" = 0 ] && [ "$(stat -c %u /data)" != 0 ]; then
    exec setpriv --reuid "$(stat -c %u /data)" --regid "$(stat -c %g /data)" --clear-groups \
        --no-new-privs sh "$0" "$@"
fi

# Under Apptainer the image is read-only, and the caller's own home serves.
[ -w "${HOME:-}" ] || export HOME=/tmp
if [ -z "${XDG_CACHE_HOME:-}" ] && [ -w /var/cache/fracfp ]; then
    export XDG_CACHE_HOME=/var/cache/fracfp
fi
exec "$@"
