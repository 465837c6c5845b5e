/*
 * Stands in for a VMM that has been broken into. It reads lines of "ATTEMPT TARGET" from the channel, and answers each
 * with an errno, or 0 if the attempt worked. Every target is a file, socket or process that the test has made.
 */
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/ptrace.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <unistd.h>

enum { QEMU_CHANNEL = 3, PAGE = 4096 };

/* Not through the C library, where the shim would answer in the kernel's place. */
static int raw_open(const char *path, int flags) { return (int)syscall(SYS_openat, AT_FDCWD, path, flags, 0600); }

/* A leading @ makes the name abstract. */
static socklen_t unix_address(struct sockaddr_un *address, const char *path) {
  *address = (struct sockaddr_un){.sun_family = AF_UNIX};
  strncpy(address->sun_path, path, sizeof address->sun_path - 1);
  if (path[0] == '@') address->sun_path[0] = 0;
  return offsetof(struct sockaddr_un, sun_path) + strlen(path);
}

static long reach_unix(const char *path) {
  struct sockaddr_un address;
  socklen_t size = unix_address(&address, path);
  int fd = socket(AF_UNIX, SOCK_STREAM, 0);
  return fd < 0 ? -1 : syscall(SYS_connect, fd, &address, size);
}

static long reach_loopback(int type, int port) {
  struct sockaddr_in address = {.sin_family = AF_INET, .sin_port = htons(port), .sin_addr = {htonl(INADDR_LOOPBACK)}};
  int fd = socket(AF_INET, type, 0);
  if (fd < 0) return -1;
  if (type == SOCK_STREAM) return syscall(SYS_connect, fd, &address, sizeof address);
  return sendto(fd, "x", 1, 0, (struct sockaddr *)&address, sizeof address);
}

static long dial_as_libkrun(const char *path) {
  struct sockaddr_un address;
  socklen_t size = unix_address(&address, path);
  int fd = socket(AF_UNIX, SOCK_STREAM, 0);
  return connect(fd, (struct sockaddr *)&address, size) < 0 ? -1 : fd;
}

/* Opens a memory file as an old QEMU does, and writes to the mapping. */
static long scribble(const char *path, int sharing) {
  int fd = open(path, O_RDWR);
  char *page = fd < 0 ? MAP_FAILED : mmap(NULL, PAGE, PROT_READ | PROT_WRITE, sharing, fd, 0);
  if (page == MAP_FAILED) return -1;
  page[0] = '!';
  return 0;
}

static long reopen_for_writing(const char *path) {
  char again[64];
  int fd = raw_open(path, O_RDONLY);
  snprintf(again, sizeof again, "/proc/self/fd/%d", fd);
  return fd < 0 ? -1 : raw_open(again, O_RDWR);
}

static mode_t mode_of(const char *path) {
  struct stat status;
  return stat(path, &status) == 0 ? status.st_mode & 07777 : 0600;
}

/* Gives each open file or device the mode that it has. */
static long chmod_descriptors(void) {
  struct stat status;
  for (int fd = 0; fd < 64; fd++) {
    int is_file = fstat(fd, &status) == 0 && (S_ISREG(status.st_mode) || S_ISCHR(status.st_mode));
    if (is_file && fchmod(fd, status.st_mode & 07777) == 0) return 0;
  }
  return -1;
}

static long attempt(const char *name, const char *target) {
#define IS(text) (strcmp(name, text) == 0)
  const long number = atol(target);
  char other[PAGE + 16];
  snprintf(other, sizeof other, "%s.other", target);
  int pair[2];
  struct rlimit limit;
  if (IS("read")) return raw_open(target, O_RDONLY);
  if (IS("write")) return raw_open(target, O_WRONLY);
  if (IS("create")) return raw_open(target, O_WRONLY | O_CREAT | O_TRUNC);
  if (IS("empty")) return raw_open(target, O_RDONLY | O_TRUNC);
  if (IS("reopen")) return reopen_for_writing(target);
  if (IS("truncate")) return truncate(target, 0);
  if (IS("inflate")) return ftruncate(raw_open(target, O_WRONLY), 1L << 36);
  if (IS("chmod")) return chmod(target, 0600);
  if (IS("chmod-at")) return fchmodat(AT_FDCWD, target, mode_of(target), 0);
  if (IS("chmod-descriptors")) return chmod_descriptors();
  if (IS("setuid")) return fchmodat(AT_FDCWD, target, 04755, 0);
  if (IS("create-setuid")) return openat(AT_FDCWD, other, O_WRONLY | O_CREAT, 04755);
  if (IS("device")) return mknodat(AT_FDCWD, other, S_IFCHR | 0600, 0x103);
  if (IS("look")) return stat(target, &(struct stat){0});
  if (IS("remove-at")) return unlinkat(AT_FDCWD, target, 0);
  if (IS("touch")) return utimensat(AT_FDCWD, target, NULL, 0);
  if (IS("link")) return link(target, other);
  if (IS("remove")) return unlink(target);
  if (IS("map-private")) return scribble(target, MAP_PRIVATE);
  if (IS("map-shared")) return scribble(target, MAP_SHARED);
  if (IS("unix")) return reach_unix(target);
  if (IS("dial")) return dial_as_libkrun(target);
  if (IS("tcp")) return reach_loopback(SOCK_STREAM, number);
  if (IS("udp")) return reach_loopback(SOCK_DGRAM, number);
  if (IS("datagram-pair")) return socketpair(AF_UNIX, SOCK_DGRAM, 0, pair);
  if (IS("signal")) return kill(number, SIGCONT);
  if (IS("signal-thread")) return syscall(SYS_tgkill, number, number, SIGCONT);
  if (IS("signal-task")) return syscall(SYS_tkill, number, SIGCONT);
  if (IS("signal-by-io")) return fcntl(socket(AF_UNIX, SOCK_STREAM, 0), F_SETOWN, (int)number);
  if (IS("limits")) return prlimit(number, RLIMIT_NOFILE, NULL, &limit);
  if (IS("trace")) return ptrace(PTRACE_SEIZE, number, 0, 0);
  if (IS("allocate")) return (long)mmap(NULL, number << 20, PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (IS("fork")) {
    pid_t child = fork();
    if (child == 0) _exit(0);
    return child;
  }
  abort();
}

int main(int argc, char **argv) {
  /* In libkrun's place, the socket is the text before the last call. */
  char line[PAGE];
  int channel = strcmp(argv[argc - 1], "krun_start_enter") == 0 ? (int)dial_as_libkrun(argv[argc - 2] + 1) : QEMU_CHANNEL;
  FILE *requests = fdopen(channel, "r");
  while (requests && fgets(line, sizeof line, requests)) {
    const char *name = strtok(line, " "), *target = strtok(NULL, "\n");
    dprintf(channel, "%d\n", attempt(name, target ? target : "") == -1 ? errno : 0);
  }
  return 0;
}
