/* Gives up root's capabilities, and the means of gaining any. */
#include <errno.h>
#include <fcntl.h>
#include <stdint.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <linux/capability.h>

#include "jail.h"

static struct __user_cap_header_struct header = {.version = _LINUX_CAPABILITY_VERSION_3};

static void keep_only(uint32_t effective, uint32_t permitted) {
  struct __user_cap_data_struct sets[_LINUX_CAPABILITY_U32S_3] = {{.effective = effective, .permitted = permitted}};
  if (syscall(SYS_capset, &header, sets) < 0) fail("drop", "its capabilities");
}

static bool is_shut_out(const struct grant *grant) {
  int mode = grant->access == ACCESS_READ ? R_OK : R_OK | W_OK;
  return faccessat(AT_FDCWD, grant->path, mode, AT_EACCESS) < 0 && errno == EACCES;
}

void privileges_drop(const struct grant *grants, size_t count, bool has_shares) {
  if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) < 0) fail("set", "no_new_privs");
  struct __user_cap_data_struct held[_LINUX_CAPABILITY_U32S_3] = {{0}};
  if (syscall(SYS_capget, &header, held) < 0) fail("read", "its capabilities");
  if (!held[0].permitted && !held[1].permitted) return;

  /* Root may have been given another user's disk. Only then does it keep the one capability that opens it. */
  const uint32_t override = held[0].permitted & CAP_TO_MASK(CAP_DAC_OVERRIDE);
  keep_only(0, override);
  /* In a namespace it reaches only the user's own files, whose modes must not stop the guest's root. */
  bool is_needed = has_shares;
  for (size_t index = 0; index < count && !is_needed; index++) is_needed = is_shut_out(&grants[index]);
  const uint32_t kept = is_needed ? override : 0;
  keep_only(kept, kept);
}
