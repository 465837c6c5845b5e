/*
 * The seccomp filter: a list of the system calls that a VMM may make. Any other fails as if the kernel lacked it, which
 * libraries are written to cope with. It closes what Landlock leaves open: sockets, a file's mode, owner and times, and
 * on older kernels truncation and signals.
 */
#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <stdint.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <linux/audit.h>
#include <linux/filter.h>
#include <linux/seccomp.h>

#include "jail.h"

#ifdef __x86_64__
#define OWN_ARCH AUDIT_ARCH_X86_64
#else
#define OWN_ARCH AUDIT_ARCH_AARCH64
#endif

#define COUNT(array) (sizeof(array) / sizeof *(array))
#define REFUSE(error) (SECCOMP_RET_ERRNO | (error))
#define ALL_BITS UINT32_MAX

enum { KVM_IOCTLS = 0xae00, IOCTL_KIND = 0xff00, SOCKET_TYPE = 0xf, MAX_INSTRUCTIONS = 512 };

static const uint32_t HARMLESS[] = {
    /* Descriptors that it has. */
    SYS_read, SYS_write, SYS_readv, SYS_writev, SYS_pread64, SYS_pwrite64, SYS_preadv, SYS_pwritev, SYS_preadv2,
    SYS_pwritev2, SYS_lseek, SYS_fsync, SYS_fdatasync, SYS_sync_file_range, SYS_fallocate, SYS_ftruncate, SYS_fadvise64,
    SYS_close, SYS_close_range, SYS_dup, SYS_dup3, SYS_sendto, SYS_recvfrom, SYS_sendmsg, SYS_recvmsg, SYS_shutdown,
    SYS_getsockname, SYS_getpeername, SYS_getsockopt, SYS_setsockopt,
    /* Looking at files. */
    SYS_fstat, SYS_newfstatat, SYS_statx, SYS_statfs, SYS_fstatfs, SYS_faccessat, SYS_faccessat2, SYS_readlinkat,
    SYS_getdents64, SYS_getcwd,
    /* Waiting. */
    SYS_futex, SYS_ppoll, SYS_pselect6, SYS_epoll_create1, SYS_epoll_ctl, SYS_epoll_pwait, SYS_epoll_pwait2,
    SYS_eventfd2, SYS_pipe2, SYS_signalfd4, SYS_timerfd_create, SYS_timerfd_settime, SYS_timerfd_gettime, SYS_nanosleep,
    SYS_clock_nanosleep, SYS_sched_yield, SYS_restart_syscall,
    /* Its own memory. */
    SYS_brk, SYS_mmap, SYS_munmap, SYS_mremap, SYS_mprotect, SYS_madvise, SYS_msync, SYS_mincore, SYS_membarrier,
    SYS_get_mempolicy, SYS_mbind, SYS_pkey_alloc, SYS_pkey_free, SYS_pkey_mprotect,
    /* Its own threads and signals. QEMU adds a filter of its own. */
    SYS_execve, SYS_exit, SYS_exit_group, SYS_set_tid_address, SYS_set_robust_list, SYS_rseq, SYS_prctl, SYS_seccomp,
    SYS_rt_sigaction, SYS_rt_sigprocmask, SYS_rt_sigreturn, SYS_rt_sigpending, SYS_rt_sigtimedwait, SYS_rt_sigsuspend,
    SYS_sigaltstack,
    /* Facts. */
    SYS_getpid, SYS_gettid, SYS_getppid, SYS_getuid, SYS_geteuid, SYS_getgid, SYS_getegid, SYS_getresuid, SYS_getresgid,
    SYS_capget, SYS_uname, SYS_sysinfo, SYS_getrandom, SYS_getrusage, SYS_getrlimit, SYS_getcpu, SYS_clock_gettime,
    SYS_clock_getres, SYS_gettimeofday, SYS_sched_getaffinity, SYS_sched_getparam, SYS_sched_getscheduler,
    SYS_sched_get_priority_min, SYS_sched_get_priority_max,
#ifdef __x86_64__
    SYS_arch_prctl, SYS_access, SYS_stat, SYS_lstat, SYS_readlink, SYS_poll, SYS_select, SYS_epoll_create,
    SYS_epoll_wait, SYS_pipe, SYS_dup2, SYS_time, SYS_getpgrp,
#endif
};

/* It holds if the low half of the argument, masked, has the value. The kernel ignores the high half of all used here. */
struct test {
  unsigned argument;
  uint32_t mask, value;
};

static struct sock_filter program[MAX_INSTRUCTIONS];
static unsigned short length;

static void emit(uint16_t code, uint32_t operand, size_t skip_if_true, size_t skip_if_false) {
  errno = E2BIG;
  if (length == MAX_INSTRUCTIONS) fail("build", "the seccomp filter");
  program[length++] = (struct sock_filter){code, (uint8_t)skip_if_true, (uint8_t)skip_if_false, operand};
}

static void load(size_t offset) { emit(BPF_LD | BPF_W | BPF_ABS, (uint32_t)offset, 0, 0); }

static void answer(uint32_t verdict) { emit(BPF_RET | BPF_K, verdict, 0, 0); }

/* `call` gets `on_match` if any of the tests holds, and `otherwise` if none does. */
static void judge(uint32_t call, const struct test *tests, size_t count, uint32_t on_match, uint32_t otherwise) {
  enum { PER_TEST = 3, ANSWERS = 2 };
  emit(BPF_JMP | BPF_JEQ | BPF_K, call, 0, count * PER_TEST + ANSWERS);
  for (size_t index = 0; index < count; index++) {
    load(offsetof(struct seccomp_data, args) + tests[index].argument * sizeof(uint64_t));
    emit(BPF_ALU | BPF_AND | BPF_K, tests[index].mask, 0, 0);
    emit(BPF_JMP | BPF_JEQ | BPF_K, tests[index].value, (count - index - 1) * PER_TEST + 1, 0);
  }
  answer(otherwise);
  answer(on_match);
}

static void allow_if(uint32_t call, struct test test) { judge(call, &test, 1, SECCOMP_RET_ALLOW, REFUSE(EPERM)); }

static void refuse_if(uint32_t call, const struct test *tests, size_t count) {
  judge(call, tests, count, REFUSE(EPERM), SECCOMP_RET_ALLOW);
}

/* Before Landlock 3, a file that may be read can be emptied by opening it with O_TRUNC. */
static void judge_open(uint32_t call, unsigned flags, bool has_shares) {
  const uint32_t mask = O_WRONLY | O_RDWR | O_TRUNC;
  const struct test harmful[] = {
      {flags, mask, O_TRUNC}, {flags, mask, mask}, {flags + 1, S_ISUID, S_ISUID}, {flags + 1, S_ISGID, S_ISGID}};
  /* With no share, no file that it could make is of use to anyone. */
  refuse_if(call, harmful, has_shares ? COUNT(harmful) : 2);
}

static void judge_files(bool has_shares) {
  const struct test ioctls[] = {
      {1, IOCTL_KIND, KVM_IOCTLS}, {1, ALL_BITS, FIONBIO}, {1, ALL_BITS, FIONREAD}, {1, ALL_BITS, FIOCLEX}};
  judge(SYS_ioctl, ioctls, COUNT(ioctls), SECCOMP_RET_ALLOW, REFUSE(ENOTTY));
  /* An owner is sent signals, and a lease stalls whoever else opens the file. */
  const struct test reaching_others[] = {{1, ALL_BITS, F_SETOWN}, {1, ALL_BITS, F_SETOWN_EX}, {1, ALL_BITS, F_SETLEASE}};
  refuse_if(SYS_fcntl, reaching_others, COUNT(reaching_others));
  judge_open(SYS_openat, 2, has_shares);
#ifdef __x86_64__
  judge_open(SYS_open, 1, has_shares);
#endif
}

static void refuse_set_id(uint32_t call, unsigned mode) {
  const struct test set_id[] = {{mode, S_ISUID, S_ISUID}, {mode, S_ISGID, S_ISGID}};
  refuse_if(call, set_id, COUNT(set_id));
}

static void judge_changes(void) {
  static const uint32_t plain[] = {SYS_mkdirat,   SYS_unlinkat,  SYS_renameat2, SYS_linkat,
                                   SYS_symlinkat, SYS_utimensat, SYS_umask,     SYS_copy_file_range};
  for (size_t index = 0; index < COUNT(plain); index++) refuse_if(plain[index], NULL, 0);
  refuse_set_id(SYS_fchmod, 1);
  refuse_set_id(SYS_fchmodat, 2);
  refuse_set_id(SYS_mknodat, 2);
  /* There is one owner here. Archivers fail if they may not name another, so that succeeds and does nothing. */
  judge(SYS_fchownat, NULL, 0, REFUSE(0), REFUSE(0));
}

/* With no connect, bind or listen, a unix stream reaches nobody. A datagram socket could send to any path. */
static void judge_sockets(uint32_t call) {
  enum { FOLLOWING = 7 };
  emit(BPF_JMP | BPF_JEQ | BPF_K, call, 0, FOLLOWING);
  load(offsetof(struct seccomp_data, args[0]));
  emit(BPF_JMP | BPF_JEQ | BPF_K, AF_UNIX, 0, 3);
  load(offsetof(struct seccomp_data, args[1]));
  emit(BPF_ALU | BPF_AND | BPF_K, SOCKET_TYPE, 0, 0);
  emit(BPF_JMP | BPF_JEQ | BPF_K, SOCK_STREAM, 1, 0);
  answer(REFUSE(EPERM));
  answer(SECCOMP_RET_ALLOW);
}

static void judge_processes(bool signals_are_confined) {
  const struct test itself = {0, ALL_BITS, (uint32_t)getpid()};
  allow_if(SYS_clone, (struct test){0, CLONE_THREAD, CLONE_THREAD});
  allow_if(SYS_prlimit64, (struct test){0, ALL_BITS, 0});
  allow_if(SYS_kill, itself);
  allow_if(SYS_tgkill, itself);
  /* musl signals a thread with no word of its process, so only Landlock can tell whose it is. */
  allow_if(SYS_tkill, signals_are_confined ? (struct test){0, 0, 0} : itself);
}

bool filter_is_available(void) {
  /* With filters built in, the kernel gets as far as reading the one given. */
  return prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, NULL, 0, 0) < 0 && errno == EFAULT;
}

void filter_install(bool signals_are_confined, bool has_shares) {
  load(offsetof(struct seccomp_data, arch));
  emit(BPF_JMP | BPF_JEQ | BPF_K, OWN_ARCH, 1, 0);
  answer(SECCOMP_RET_KILL_PROCESS);
  load(offsetof(struct seccomp_data, nr));
  /* First, as each exit of a virtual processor is an ioctl. */
  judge_files(has_shares);
  if (has_shares) judge_changes();
  judge_sockets(SYS_socket);
  judge_sockets(SYS_socketpair);
  judge_processes(signals_are_confined);
  _Static_assert(COUNT(HARMLESS) <= UINT8_MAX, "a jump reaches 255 instructions");
  for (size_t index = 0; index < COUNT(HARMLESS); index++)
    emit(BPF_JMP | BPF_JEQ | BPF_K, HARMLESS[index], COUNT(HARMLESS) - index, 0);
  answer(REFUSE(ENOSYS));
  answer(SECCOMP_RET_ALLOW);

  const struct sock_fprog filter = {length, program};
  if (prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter, 0, 0) < 0) fail("install", "the seccomp filter");
}
