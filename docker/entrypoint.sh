# The arguments are those of fracfp, or a command that begins with one of the words below.
case "${1:-}" in
    fracfp | mpirun | mpiexec | python | sh | bash) ;;
    *) set -- fracfp "$@" ;;
esac
if [ "$(id -un 2>/dev/null)" = fracfp ]; then
    set -- as-owner "$@"
fi
exec "$@"
