#include "vfork.h"

#include <errno.h>
#include <signal.h>
#include <stdint.h>
#include <sys/syscall.h>

#include <linux/sched.h>

enum { CHILD_STACK_BYTES = 32768 };

/* The child wakes on a new stack, so it cannot return through C. `run` must not return either. */
static long clone3_and_call(const struct clone_args *request, void (*run)(void *), void *argument) {
#if defined(__x86_64__)
  long result = SYS_clone3;
  __asm__ volatile("syscall\n"
                   "test %%rax, %%rax\n"
                   "jnz 1f\n"
                   "mov %%rdx, %%rdi\n"
                   "call *%%rbx\n"
                   "1:"
                   : "+a"(result)
                   : "D"(request), "S"(sizeof *request), "b"(run), "d"(argument)
                   : "rcx", "r11", "cc", "memory");
  return result;
#else
  register long result __asm__("x0") = (long)request;
  register long size __asm__("x1") = sizeof *request;
  register void (*function)(void *) __asm__("x2") = run;
  register void *parameter __asm__("x3") = argument;
  register long number __asm__("x8") = SYS_clone3;
  __asm__ volatile("svc #0\n"
                   "cbnz x0, 1f\n"
                   "mov x0, x3\n"
                   "blr x2\n"
                   "1:"
                   : "+r"(result)
                   : "r"(size), "r"(function), "r"(parameter), "r"(number)
                   : "cc", "memory");
  return result;
#endif
}

pid_t vfork_into(int cgroup, int *pidfd, void (*run)(void *), void *argument) {
  _Alignas(16) char stack[CHILD_STACK_BYTES];
  const struct clone_args request = {
      .flags = CLONE_VM | CLONE_VFORK | CLONE_PIDFD | (cgroup < 0 ? 0 : CLONE_INTO_CGROUP),
      .pidfd = (uintptr_t)pidfd,
      .exit_signal = SIGCHLD,
      .stack = (uintptr_t)stack,
      .stack_size = sizeof stack,
      .cgroup = cgroup < 0 ? 0 : (uint64_t)cgroup,
  };
  long result = clone3_and_call(&request, run, argument);
  if (result >= 0) return (pid_t)result;
  errno = (int)-result;
  return -1;
}
