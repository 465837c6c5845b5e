/*
 * Moves into a mount namespace that holds the granted files and nothing else. A VMM that serves a folder needs the calls
 * that change a file's mode and times, which Landlock does not govern, and its guest can lead it anywhere by "..".
 */
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <sched.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <linux/mount.h>

#include "jail.h"

enum { DETACH = 2, RECURSIVE = 0x8000 };

static void write_own(const char *path, const char *text) {
  int fd = open(path, O_WRONLY | O_CLOEXEC);
  if (fd < 0 || write(fd, text, strlen(text)) < 0) fail("write", path);
  close(fd);
}

/* The user's own files are then root's, to the VMM and its guest. No other id exists here. */
static void become_root_of_own(void) {
  char users[32], groups[32];
  snprintf(users, sizeof users, "0 %u 1", geteuid());
  snprintf(groups, sizeof groups, "0 %u 1", getegid());
  if (unshare(CLONE_NEWUSER | CLONE_NEWNS) < 0) fail("make", "a user namespace");
  write_own("/proc/self/setgroups", "deny");
  write_own("/proc/self/uid_map", users);
  write_own("/proc/self/gid_map", groups);
}

static void restrict_tree(int tree, unsigned flags, uint64_t attributes, const char *name) {
  struct mount_attr change = {.attr_set = attributes, .propagation = MS_PRIVATE};
  if (syscall(SYS_mount_setattr, tree, "", AT_EMPTY_PATH | flags, &change, sizeof change) < 0) fail("restrict", name);
}

/* A mount of the grant's own, attached nowhere yet. -1 if this system has no such path. */
static int take_tree(const struct grant *grant) {
  const bool is_share = grant->access == ACCESS_SHARE || grant->access == ACCESS_SHARE_READ;
  int tree = (int)syscall(SYS_open_tree, AT_FDCWD, grant->path, OPEN_TREE_CLONE | OPEN_TREE_CLOEXEC | RECURSIVE);
  if (tree < 0 && !is_share && (errno == ENOENT || errno == ENOTDIR || errno == EACCES)) return -1;
  struct stat status;
  if (tree < 0 || fstat(tree, &status) < 0) fail("open", grant->path);
  /* A device on a read-only mount still takes writes, and its mode stays as it is. */
  const bool is_writable = grant->access == ACCESS_SHARE || (grant->access == ACCESS_WRITE && S_ISREG(status.st_mode));
  const uint64_t inert = is_share ? MOUNT_ATTR_NODEV | MOUNT_ATTR_NOEXEC : 0;
  restrict_tree(tree, RECURSIVE, MOUNT_ATTR_NOSUID | inert | (is_writable ? 0 : MOUNT_ATTR_RDONLY), grant->path);
  return tree;
}

static void enter_empty_root(void) {
  /* Any folder will do to mount it on, for the moment. */
  const char *place = "/proc";
  if (syscall(SYS_mount, NULL, "/", NULL, MS_REC | MS_PRIVATE, NULL) < 0) fail("detach", "its mounts");
  if (syscall(SYS_mount, "tmpfs", place, "tmpfs", MS_NOSUID | MS_NODEV, "mode=755") < 0) fail("mount", "its root");
  if (chdir(place) < 0 || syscall(SYS_pivot_root, ".", ".") < 0) fail("enter", "its root");
  if (syscall(SYS_umount2, ".", DETACH) < 0 || chdir("/") < 0) fail("leave", "the host's root");
}

static void attach(int tree, const char *path) {
  char folder[PATH_MAX];
  snprintf(folder, sizeof folder, "%s", path);
  for (char *slash = strchr(folder + 1, '/'); slash; slash = strchr(slash + 1, '/')) {
    *slash = '\0';
    mkdir(folder, 0755);
    *slash = '/';
  }
  struct stat status;
  if (fstat(tree, &status) < 0) fail("look at", path);
  if (S_ISDIR(status.st_mode)) mkdir(path, 0755);
  else mknod(path, S_IFREG | 0644, 0);
  const unsigned flags = MOVE_MOUNT_F_EMPTY_PATH | MOVE_MOUNT_T_SYMLINKS;
  /* ENOENT: it is a link, within an earlier grant, to a place that has not been granted. */
  if (syscall(SYS_move_mount, tree, "", AT_FDCWD, path, flags) < 0 && errno != ENOENT) fail("mount", path);
  close(tree);
}

void namespace_enter(struct grant *grants, size_t count) {
  int *trees = calloc(count + 1, sizeof *trees);
  if (!trees) fail("make", "a mount namespace");
  become_root_of_own();
  for (size_t index = 0; index < count; index++) trees[index] = take_tree(&grants[index]);
  enter_empty_root();
  for (size_t index = 0, shares = 0; index < count; index++) {
    struct grant *grant = &grants[index];
    if (grant->access == ACCESS_SHARE || grant->access == ACCESS_SHARE_READ) {
      char *path;
      if (asprintf(&path, "/shares/%zu", shares++) < 0) fail("name", grant->path);
      grant->path = path;
    }
    if (trees[index] >= 0) attach(trees[index], grant->path);
  }
  restrict_tree(AT_FDCWD, 0, MOUNT_ATTR_RDONLY, "its root");
  free(trees);
}
