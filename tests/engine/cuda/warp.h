/* What translated PTX needs: registers, checked memory, and 32 threads that meet at each vote. */
#include <fenv.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

typedef uint8_t u8; typedef uint16_t u16; typedef uint32_t u32; typedef uint64_t u64;
typedef int8_t s8; typedef int16_t s16; typedef int32_t s32; typedef int64_t s64;
typedef unsigned __int128 u128; typedef __int128 s128; typedef float f32; typedef double f64;
typedef union {
  u8 u8; u16 u16; u32 u32; u64 u64; s8 s8; s16 s16; s32 s32; s64 s64; f32 f32; f64 f64; u8 pred;
} reg;
typedef struct { u64 start, size, is_writable; } region;

enum { WARP = 32, STACK = 1 << 20, GARBAGE = 0xA5, MOST_REGIONS = 1024 };
static __thread struct {
  ucontext_t scheduler, lanes[WARP];
  region regions[MOST_REGIONS];
  int lane, count, has_fault;
  u32 votes, ballot, ended;
  u64 *parameters;
} warp;

static u64 mapped(const void *start, u64 size, int is_writable) {
  warp.regions[warp.count++] = (region){(u64)start, size, is_writable};
  return (u64)start;
}

static __attribute__((noinline)) void *checked(u64 address, u64 size, int writes, region own) {
  static __thread reg nowhere[4];
  for (int k = -1; k < warp.count; k++) {
    region r = k < 0 ? own : warp.regions[k];
    if (address >= r.start && address + size <= r.start + r.size && address % size == 0)
      if (r.is_writable || !writes) return (void *)address;
  }
  warp.has_fault = 1;
  return nowhere;
}

static u32 ballot(int vote) {
  warp.votes |= (u32)vote << warp.lane;
  swapcontext(&warp.lanes[warp.lane], &warp.scheduler);
  return warp.ballot;
}

static u32 permuted(u32 low, u32 high, u32 picks) {
  u32 result = 0;
  for (int k = 0; k < 4; k++, picks >>= 4) {
    s8 byte = ((u64)high << 32 | low) >> 8 * (picks & 7);
    result |= (u32)(u8)(picks & 8 ? byte >> 7 : byte) << 8 * k;
  }
  return result;
}

static __attribute__((noinline)) f32 fma_toward_zero(volatile f32 a, f32 b, f32 c) {
  fesetround(FE_TOWARDZERO);
  volatile f32 result = fmaf(a, b, c);
  fesetround(FE_TONEAREST);
  return result;
}

static void map_variables(void);
static void kernel(void);

static void thread(void) {
  kernel();
  warp.ended |= 1u << warp.lane;
}

int run_warp(u64 *parameters, region *arrays, int count) {
  char *stacks = malloc((u64)WARP * STACK);
  fenv_t before;
  fegetenv(&before);
  fesetenv(FE_DFL_ENV); /* XLA's threads flush subnormals, and a card does not */
  memcpy(warp.regions, arrays, count * sizeof(region));
  warp.parameters = parameters, warp.count = count, warp.has_fault = warp.ended = 0;
  map_variables();
  for (int k = 0; k < WARP; k++) {
    getcontext(&warp.lanes[k]);
    warp.lanes[k].uc_stack = (stack_t){.ss_sp = stacks + (u64)k * STACK, .ss_size = STACK};
    warp.lanes[k].uc_link = &warp.scheduler;
    makecontext(&warp.lanes[k], thread, 0);
  }
  while (~warp.ended && !warp.has_fault) {
    warp.votes = 0;
    for (warp.lane = 0; warp.lane < WARP; warp.lane++)
      if (!(warp.ended >> warp.lane & 1)) swapcontext(&warp.scheduler, &warp.lanes[warp.lane]);
    warp.ballot = warp.votes;
  }
  fesetenv(&before);
  free(stacks);
  return warp.has_fault;
}
