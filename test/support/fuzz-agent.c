/* Feeds the agent's decoders generated input, under the sanitizers. Usage: fuzz-agent TARGET SEED ROUNDS */
#include <assert.h>
#include <errno.h>
#include <pthread.h>
#include <sanitizer/asan_interface.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <unistd.h>

#include "channel.h"
#include "packet.h"
#include "transport.h"
#include "user.h"

#define COUNT(array) (sizeof(array) / sizeof *(array))
#define ONE_OF(array) (array)[below(COUNT(array))]

static uint64_t state;
/* Inputs that a decoder took for sound. A generator that makes none tests little. */
static unsigned long accepted;

static uint32_t below(size_t limit) {
  state = state * 6364136223846793005ULL + 1442695040888963407ULL;
  return (uint32_t)((state >> 32) % limit);
}

static void fill(uint8_t *bytes, size_t size) {
  static const uint8_t edges[] = {0, 0, 1, 0x7f, 0x80, 0xff};
  for (size_t i = 0; i < size; i++) bytes[i] = below(2) ? ONE_OF(edges) : (uint8_t)below(256);
}

/* Sound fields, which are then often damaged or cut. */
static size_t make_fields(uint8_t *bytes, size_t capacity) {
  struct writer writer = {bytes, capacity, 0};
  for (uint32_t count = below(8); count--;) {
    uint8_t value[24];
    fill(value, sizeof value);
    put_bytes(&writer, (enum field)(1 + below(4)), value, below(2) ? 8 : below(sizeof value));
  }
  for (uint32_t count = below(3); writer.size && count--;) fill(bytes + below(writer.size), 1);
  return below(4) ? writer.size : below(writer.size + 1);
}

static size_t read_fields(struct fields fields) {
  size_t found = 0;
  for (enum field tag = 1; tag <= 4; tag++) {
    found += fields_flag(fields, tag);
    assert(strlen(fields_text(fields, tag)) <= fields.size);
    const char **texts = fields_texts(fields, tag);
    for (const char **text = texts; *text; text++) assert(strlen(*text) < fields.size);
    free(texts);
  }
  return found;
}

static void fuzz_fields(void) {
  uint8_t made[128];
  size_t size = make_fields(made, below(sizeof made));
  /* In a block of its own size, so that a read past its end is seen. */
  uint8_t *exact = memcpy(malloc(size), made, size);
  accepted += read_fields((struct fields){exact, size}) > 0;
  free(exact);
}

static void fuzz_packets(void) {
  static const uint8_t starts[] = {0x45, 0x45, 0x46, 0x4f, 0x40, 0x60, 0x60, 0xff};
  static const uint8_t protocols[] = {IPPROTO_TCP, IPPROTO_UDP, IPPROTO_ICMP, IPPROTO_ICMPV6, 0};
  static const int errors[] = {ECONNREFUSED, ENETUNREACH, EHOSTUNREACH};
  static int device[2];
  static struct packet packet;
  static uint8_t made[sizeof packet.offload + MAX_PACKET_BYTES];
  if (!device[0] && socketpair(AF_UNIX, SOCK_DGRAM | SOCK_NONBLOCK, 0, device) < 0) abort();
  uint8_t *ip = made + sizeof packet.offload;
  fill(made, 128);
  ip[0] = ONE_OF(starts);
  if (below(4)) ip[6] = ip[7] = 0;
  ip[ip[0] >> 4 == 4 ? 9 : 6] = ONE_OF(protocols);
  if (write(device[1], made, below(200) ? below(128) : sizeof made - below(64)) < 0) abort();
  if (!packet_read(device[0], &packet)) return;

  accepted++;
  ASAN_POISON_MEMORY_REGION(packet.bytes + packet.size, sizeof packet.bytes - packet.size);
  struct path back = path_reversed(&packet.path);
  packet_refuse(device[0], &packet, ONE_OF(errors));
  if (packet.path.protocol == IPPROTO_TCP) {
    (void)packet_is_syn(&packet);
    (void)packet_sequence(&packet);
    packet_forward(device[0], &packet, &back);
  } else if (packet.path.protocol == IPPROTO_UDP) {
    size_t size;
    const uint8_t *payload = packet_payload(&packet, &size);
    assert(payload + size == packet.bytes + packet.size);
    packet_send_datagram(device[0], &back, payload, size);
  }
  ASAN_UNPOISON_MEMORY_REGION(packet.bytes, sizeof packet.bytes);
  while (read(device[1], made, sizeof made) > 0) continue;
}

static void make_text(char *text, size_t capacity, uint32_t words) {
  static const char *const parts[] = {":", ":", ":", ",", "\n", "\r\n", "app", "root", "0", "1000", "4294967295", "-1",
                                      "99999999999999999999999", "\xff", "\napp:x:1000:1000::/home:", "\ng:x:7:a,app"};
  size_t size = 0;
  *text = '\0';
  while (words--) {
    const char *part = ONE_OF(parts);
    for (uint32_t times = below(60) ? 1 : below(2000); times-- && size + strlen(part) < capacity;) {
      size = (size_t)(stpcpy(text + size, part) - text);
    }
  }
}

/* The linker sends the agent's calls of `open` here, so /etc/passwd and /etc/group are made up. */
int __wrap_open(const char *path, int flags, ...) {
  static char table[16384];
  (void)flags;
  make_text(table, sizeof table, below(40));
  int fd = below(20) ? memfd_create(path, 0) : -1;
  if (fd >= 0 && pwrite(fd, table, strlen(table), 0) < 0) abort();
  return fd;
}

static void fuzz_users(void) {
  char spec[600];
  struct user user;
  make_text(spec, sizeof spec, below(4));
  if (user_resolve(spec, &user)) return;
  accepted++;
  assert(user.group_count >= 1 && user.group_count <= MAX_GROUPS && strlen(user.home) < sizeof user.home);
}

static uint8_t wire[8192];
static size_t wire_size, wire_read;
static pthread_t threads[64];
static size_t thread_count;

bool transport_read(void *data, size_t size) {
  if (size > wire_size - wire_read) return false;
  if (data) memcpy(data, wire + wire_read, size);
  wire_read += size;
  return true;
}

void transport_flush(void) {}

void transport_send(enum frame_type type, uint32_t stream, uint8_t kind, const void *data, size_t size) {
  (void)type, (void)stream, (void)kind, (void)data;
  assert(size <= MAX_CHUNK_BYTES);
}

int __wrap_start_thread(void *(*run)(void *), void *argument) {
  return below(10) ? pthread_create(&threads[thread_count++], NULL, run, argument) : EAGAIN;
}

static int serve_echo(struct stream *stream, struct fields request) {
  read_fields(request);
  for (struct message *message; (message = stream_receive(stream)); stream_consumed(stream, message)) {
    stream_send(stream, KIND_BYTES, message->data, message->size);
    free(stream_take_notice(stream));
  }
  return stream_failure(stream);
}

static service_fn *find_service(uint8_t service) { return service % 4 ? serve_echo : NULL; }

static void fuzz_frames(void) {
  /* The supervisor never opens an id that is in use. These all fall in one bucket of the agent's table. */
  enum { ID_STEP = 2 * 257 };
  uint32_t opened = 0;
  wire_size = wire_read = thread_count = 0;
  for (uint32_t count = below(COUNT(threads) / 2); count--;) {
    struct header header = {.type = (uint8_t)below(8), .kind = (uint8_t)below(256)};
    header.stream = 1 + ID_STEP * (header.type == FRAME_OPEN ? opened++ : below(opened + 1));
    size_t size = make_fields(wire + wire_size + sizeof header, 128);
    if (header.type == FRAME_CREDIT && size > 4) size = 4;
    header.size = below(100) ? (uint32_t)size : MAX_OPEN_BYTES + below(3) * INT32_MAX / 2;
    memcpy(wire + wire_size, &header, sizeof header);
    wire_size += sizeof header + size;
  }
  if (!below(4)) wire_size = below(wire_size + 1);
  channel_run(find_service);
  accepted += thread_count > 0;
  while (thread_count) pthread_join(threads[--thread_count], NULL);
}

int main(int argc, char **argv) {
  static const struct {
    const char *name;
    void (*run)(void);
  } targets[] = {{"fields", fuzz_fields}, {"packets", fuzz_packets}, {"users", fuzz_users}, {"frames", fuzz_frames}};
  if (argc != 4) return 2;
  state = strtoull(argv[2], NULL, 10);
  for (size_t i = 0; i < COUNT(targets); i++) {
    for (long round = atol(argv[3]); strcmp(argv[1], targets[i].name) == 0 && round > 0; round--) targets[i].run();
  }
  printf("%lu\n", accepted);
  return 0;
}
