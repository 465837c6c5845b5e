/* The parts of the launcher. Each restricts the calling process for good, or ends it with a message. */
#pragma once

#include <stdbool.h>
#include <stddef.h>

enum access {
  /* Read and run a file, or all that is in a folder. */
  ACCESS_READ,
  /* Also change a file in place, or drive a device. */
  ACCESS_WRITE,
  /* Make and write plain files in a folder, with no right to read, rename or remove any. */
  ACCESS_DEPOSIT,
  /* Serve a folder to the guest. Within the jail, these are /shares/0, /shares/1 and so on. */
  ACCESS_SHARE,
  ACCESS_SHARE_READ,
};

struct grant {
  enum access access;
  const char *path;
};

/* Prints what could not be done, with errno's text, and exits. */
_Noreturn void fail(const char *action, const char *subject);

/* 0 if this kernel has no Landlock. */
int landlock_version(void);
bool landlock_confines_signals(void);
void landlock_confine(const struct grant *grants, size_t count);

bool filter_is_available(void);
/* `has_shares` adds the calls that change a folder, so it is only for a process in a namespace of its own. */
void filter_install(bool signals_are_confined, bool has_shares);

/* Changes the path of each share to its new one. */
void namespace_enter(struct grant *grants, size_t count);

void privileges_drop(const struct grant *grants, size_t count, bool has_shares);
