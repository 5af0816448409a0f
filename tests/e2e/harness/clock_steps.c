// Preloaded into fairlaned. Its wall clock is off by the seconds in the file that CLOCK_STEP names.
#define _GNU_SOURCE
#include <fcntl.h>
#include <stdlib.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static long step(void) {
  char digits[32] = {0};
  const char* path = getenv("CLOCK_STEP");
  const int file = path == NULL ? -1 : open(path, O_RDONLY | O_CLOEXEC);
  if (file < 0) return 0;
  const long seconds = read(file, digits, sizeof digits - 1) > 0 ? atol(digits) : 0;
  close(file);
  return seconds;
}

int clock_gettime(clockid_t clock, struct timespec* time) {
  const int result = (int)syscall(SYS_clock_gettime, clock, time);
  if (result == 0 && clock == CLOCK_REALTIME) time->tv_sec += step();
  return result;
}
