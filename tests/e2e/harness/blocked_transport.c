// Preloaded into fairlaned. While the file that BLOCK_TRANSPORT names exists, a transport thread that gets an
// event from gRPC appends a byte to that file and waits, as if the event took that long to handle.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

#include <grpc/grpc.h>

static void wait_while_blocked(void) {
  char thread[16] = {0};
  prctl(PR_GET_NAME, thread);
  const char* path = getenv("BLOCK_TRANSPORT");
  if (path == NULL || strcmp(thread, "fl-transport") != 0) return;
  const int file = open(path, O_WRONLY | O_APPEND | O_CLOEXEC);
  if (file < 0) return;
  if (write(file, ".", 1) != 1) abort();
  close(file);
  while (access(path, F_OK) == 0) usleep(10000);
}

grpc_event grpc_completion_queue_next(grpc_completion_queue* queue, gpr_timespec deadline, void* reserved) {
  __typeof__(grpc_completion_queue_next)* next = dlsym(RTLD_NEXT, "grpc_completion_queue_next");
  const grpc_event event = next(queue, deadline, reserved);
  if (event.type == GRPC_OP_COMPLETE) wait_while_blocked();
  return event;
}
