/* Preloaded, it moves one process's monotonic clock on by LEAP seconds at each SIGUSR2. */
#include <signal.h>
#include <stdatomic.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

static atomic_int leaps;

static void leap(int number) {
    (void)number;
    leaps++;
}

__attribute__((constructor)) static void install(void) {
    signal(SIGUSR2, leap);
}

int clock_gettime(clockid_t clock, struct timespec *time) {
    int result = syscall(SYS_clock_gettime, clock, time);
    if (result == 0 && clock == CLOCK_MONOTONIC) {
        time->tv_sec += leaps * LEAP;
    }
    return result;
}
