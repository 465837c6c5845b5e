/* clone3, for which libc has no wrapper. */
#pragma once

#include <sys/types.h>

/*
 * Runs `run` in a new process that shares this one's memory, and waits until it calls execve or exits. It is born in
 * the cgroup whose folder is `cgroup`, unless that is -1. Returns its pid, or -1 with errno set.
 */
pid_t vfork_into(int cgroup, int *pidfd, void (*run)(void *), void *argument);
