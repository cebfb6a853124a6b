/* Run a command as the owner of /data, so that results in a mounted folder belong to the caller.
 *
 * This is set-user-ID. Only the image's own user can run it, it can become no one but that owner,
 * and the command can gain no privileges afterwards. Where set-user-ID is switched off, the
 * command runs as the image's user.
 */
#include <grp.h>
#include <stdio.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <unistd.h>

int main(int argc, char **argv)
{
    struct stat data;
    if (argc < 2 || getuid() != IMAGE_UID || lstat("/data", &data)) {
        fputs("as-owner: needs the image's user, /data, and a command\n", stderr);
        return 1;
    }
    if (geteuid() == 0 && (setgroups(0, NULL) || setgid(data.st_gid) || setuid(data.st_uid))) {
        perror("as-owner");
        return 1;
    }
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    execvp(argv[1], argv + 1);
    perror(argv[1]);
    return 1;
}
