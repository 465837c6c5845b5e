/* Closes every file but those granted. Landlock also keeps a process from tracing, or reading /proc of, any outside it. */
#include <errno.h>
#include <fcntl.h>
#include <stdint.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <linux/landlock.h>

#include "jail.h"

#define FS(right) LANDLOCK_ACCESS_FS_##right

/* The versions of Landlock that brought each kind of rule. */
enum { WITH_REFER = 2, WITH_TRUNCATE = 3, WITH_TCP = 4, WITH_IOCTL = 5, WITH_SCOPES = 6 };

static const uint64_t RIGHTS[] = {
    [ACCESS_READ] = FS(READ_FILE) | FS(READ_DIR) | FS(EXECUTE),
    [ACCESS_WRITE] = FS(READ_FILE) | FS(WRITE_FILE) | FS(TRUNCATE) | FS(IOCTL_DEV),
    [ACCESS_DEPOSIT] = FS(MAKE_REG) | FS(WRITE_FILE) | FS(TRUNCATE),
    [ACCESS_SHARE] = FS(READ_FILE) | FS(READ_DIR) | FS(WRITE_FILE) | FS(TRUNCATE) | FS(REMOVE_FILE) | FS(REMOVE_DIR) |
                     FS(MAKE_REG) | FS(MAKE_DIR) | FS(MAKE_SYM) | FS(MAKE_FIFO) | FS(MAKE_SOCK) | FS(REFER),
    [ACCESS_SHARE_READ] = FS(READ_FILE) | FS(READ_DIR),
};

int landlock_version(void) {
  long version = syscall(SYS_landlock_create_ruleset, NULL, 0, LANDLOCK_CREATE_RULESET_VERSION);
  return version < 0 ? 0 : (int)version;
}

bool landlock_confines_signals(void) { return landlock_version() >= WITH_SCOPES; }

static struct landlock_ruleset_attr everything_in(int version) {
  struct landlock_ruleset_attr handled = {.handled_access_fs = (FS(MAKE_SYM) << 1) - 1};
  if (version >= WITH_REFER) handled.handled_access_fs |= FS(REFER);
  if (version >= WITH_TRUNCATE) handled.handled_access_fs |= FS(TRUNCATE);
  if (version >= WITH_TCP) handled.handled_access_net = LANDLOCK_ACCESS_NET_BIND_TCP | LANDLOCK_ACCESS_NET_CONNECT_TCP;
  if (version >= WITH_IOCTL) handled.handled_access_fs |= FS(IOCTL_DEV);
  if (version >= WITH_SCOPES) handled.scoped = LANDLOCK_SCOPE_ABSTRACT_UNIX_SOCKET | LANDLOCK_SCOPE_SIGNAL;
  return handled;
}

static void allow(int ruleset, uint64_t handled, const struct grant *grant) {
  int fd = open(grant->path, O_PATH | O_CLOEXEC);
  /* Systems differ in which folders they have. If it is a file that the VMM needs, the VMM says so. */
  if (fd < 0 && (errno == ENOENT || errno == ENOTDIR || errno == EACCES)) return;
  struct stat status;
  if (fd < 0 || fstat(fd, &status) < 0) fail("open", grant->path);
  struct landlock_path_beneath_attr rule = {.allowed_access = RIGHTS[grant->access] & handled, .parent_fd = fd};
  if (!S_ISDIR(status.st_mode)) rule.allowed_access &= ~FS(READ_DIR);
  errno = EISDIR;
  if (S_ISDIR(status.st_mode) && grant->access == ACCESS_WRITE) fail("allow", grant->path);
  if (syscall(SYS_landlock_add_rule, ruleset, LANDLOCK_RULE_PATH_BENEATH, &rule, 0) < 0) fail("allow", grant->path);
  close(fd);
}

void landlock_confine(const struct grant *grants, size_t count) {
  const struct landlock_ruleset_attr handled = everything_in(landlock_version());
  int ruleset = (int)syscall(SYS_landlock_create_ruleset, &handled, sizeof handled, 0);
  if (ruleset < 0) fail("set up", "Landlock");
  for (size_t index = 0; index < count; index++) allow(ruleset, handled.handled_access_fs, &grants[index]);
  if (syscall(SYS_landlock_restrict_self, ruleset, 0) < 0) fail("enter", "Landlock");
  close(ruleset);
}
