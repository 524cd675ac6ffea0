// Runs CUDA source on the host. Blocks run one after another, so __shared__ is static.
// A block's threads are fibres, which are quick, or with -DREAL_THREADS real threads, which the sanitizers can watch.
#include <math.h>
#include <pthread.h>
#include <setjmp.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <ucontext.h>

#define __global__
#define __device__ static
#define __shared__ static
#define __constant__ static
#define __noinline__
#define __launch_bounds__(...)

struct Dim { unsigned x; };
static Dim gridDim, blockDim;
static void (*body)();
constexpr unsigned MAX_THREADS = 1024;

#ifdef REAL_THREADS
static thread_local Dim threadIdx, blockIdx;
typedef pthread_barrier_t Barrier;
static void reset(Barrier* barrier, unsigned count) { pthread_barrier_init(barrier, 0, count); }
static void meet(Barrier* barrier) { pthread_barrier_wait(barrier); }
#else
static Dim threadIdx, blockIdx;
struct Barrier { unsigned count, waiting, round; };
static jmp_buf scheduler, fibres[MAX_THREADS];
static unsigned long progress;
static void reset(Barrier* barrier, unsigned count) { *barrier = {count, 0, 0}; }
static __attribute__((noinline)) void yield() { if (!_setjmp(fibres[threadIdx.x])) _longjmp(scheduler, 1); }
static void meet(Barrier* barrier) {
  const unsigned round = barrier->round;
  progress++;
  if (++barrier->waiting == barrier->count) barrier->waiting = 0, barrier->round++;
  while (*(volatile unsigned*)&barrier->round == round) yield();
}
#endif

static Barrier block_barrier, end_barrier, warp_barriers[MAX_THREADS / 32];
static void __syncthreads() { meet(&block_barrier); }
static void __syncwarp() { meet(&warp_barriers[threadIdx.x / 32]); }

// Each lane shows a value, and `read` sees those of its whole warp.
template <class T, class Read> static auto exchange(unsigned mask, T value, Read read) {
  static T shown[MAX_THREADS];
  if (mask != 0xffffffffu) abort();
  shown[threadIdx.x] = value;
  __syncwarp();
  auto result = read(shown + threadIdx.x / 32 * 32, threadIdx.x % 32);
  __syncwarp();
  return result;
}
template <class T> static T __shfl_down_sync(unsigned mask, T value, int step) {
  return exchange(mask, value, [=](T* warp, unsigned lane) { return warp[lane + step < 32 ? lane + step : lane]; });
}
static unsigned __match_any_sync(unsigned mask, int value) {
  return exchange(mask, value, [=](int* warp, unsigned) {
    unsigned same = 0;
    for (int lane = 0; lane < 32; lane++) same |= unsigned(warp[lane] == value) << lane;
    return same;
  });
}
static bool __any_sync(unsigned mask, bool value) { return value | (__match_any_sync(mask, value) != mask); }
template <class T> static T atomicAdd(T* place, T value) {
  T old, sum;
  __atomic_load(place, &old, __ATOMIC_RELAXED);
  do sum = old + value; while (!__atomic_compare_exchange(place, &old, &sum, false, __ATOMIC_RELAXED, __ATOMIC_RELAXED));
  return old;
}

static int __popc(unsigned x) { return __builtin_popcount(x); }
static unsigned __brev(unsigned x) { unsigned y = 0; for (int i = 0; i < 32; i++) y = y << 1 | (x >> i & 1); return y; }
static long long __double_as_longlong(double x) { return __builtin_bit_cast(long long, x); }
static double __longlong_as_double(long long x) { return __builtin_bit_cast(double, x); }
static int __float_as_int(float x) { return __builtin_bit_cast(int, x); }
static float __int_as_float(int x) { return __builtin_bit_cast(float, x); }
static double normcdf(double x) { return erfcl(-x * sqrtl(0.5L)) / 2; }
static double erfcx(double x) {
  const long double t = 0.5L / x / x;
  return x < 100 ? expl((long double)x * x) * erfcl(x) : (1 - t * (1 - 3 * t * (1 - 5 * t))) / x / sqrtl(M_PIl);
}
static double normcdfinv(double p) {
  if (!(p > 0 && p < 1)) return p == 0 ? -INFINITY : p == 1 ? INFINITY : NAN;
  const double tail = p < 0.5 ? p : 1 - p;
  double z = -sqrt(-2 * log(2 * tail));
  for (int i = 0; i < 6; i++) {  // Newton's method on the logarithm
    const double cdf = erfc(-z * M_SQRT1_2) / 2;
    z -= log(cdf / tail) * cdf / exp(-z * z / 2) * sqrt(2 * M_PI);
  }
  return p < 0.5 ? z : -z;
}
// As far off as CUDA's guide allows, to either side: 2^-22 from 0.5 to 2, and elsewhere two units in the last place.
static float rough_log2f(float x) {
  const double exact = log2((double)x), sign = __float_as_int(x) & 1 ? 1 : -1;
  if (!isfinite(exact)) return exact;
  const double bound = x >= 0.5f && x <= 2 ? 0x1p-22 : ldexp(1, ilogb(exact) - 22);
  const float rough = exact + sign * bound;
  return fabs(rough - exact) > bound ? nextafterf(rough, exact) : rough;
}
#define __log2f rough_log2f  // glibc declares this name too
static float normcdff(float x) { return normcdf(x); }
static float erfcxf(float x) { return erfcx(x); }
static float normcdfinvf(float p) { return normcdfinv(p); }

static void* all_blocks(void* thread) {
  threadIdx.x = (size_t)thread;
  for (unsigned block = 0; block < gridDim.x; block++) {
    blockIdx.x = block;
    body();
    meet(&end_barrier);
  }
  return 0;
}

#ifndef REAL_THREADS
static bool finished[MAX_THREADS];
static void fibre() {
  all_blocks((void*)(size_t)threadIdx.x);
  finished[threadIdx.x] = true, progress++;
  _longjmp(scheduler, 1);
}
static __attribute__((noinline)) void resume(unsigned thread, bool first) {
  static char stacks[MAX_THREADS][1 << 17];
  static ucontext_t context;
  threadIdx.x = thread;
  if (_setjmp(scheduler)) return;
  if (!first) _longjmp(fibres[thread], 1);
  getcontext(&context);
  context.uc_stack = {stacks[thread], 0, sizeof stacks[thread]};
  makecontext(&context, fibre, 0);
  setcontext(&context);
}
#endif

// Returns 1 if the threads wait for one that will never come.
static int run_grid(unsigned grid, unsigned threads, void (*kernel)()) {
  gridDim.x = grid, blockDim.x = threads, body = kernel;
  reset(&block_barrier, threads), reset(&end_barrier, threads);
  for (unsigned warp = 0; 32 * warp < threads; warp++) reset(&warp_barriers[warp], threads - 32 * warp < 32 ? threads - 32 * warp : 32);
#ifdef REAL_THREADS
  static pthread_t handles[MAX_THREADS];
  for (size_t i = 0; i < threads; i++) pthread_create(&handles[i], 0, all_blocks, (void*)i);
  for (size_t i = 0; i < threads; i++) pthread_join(handles[i], 0);
#else
  memset(finished, 0, sizeof finished);
  for (unsigned pass = 0, running = threads; running; pass++) {
    const unsigned long before = progress;
    running = 0;
    for (unsigned i = 0; i < threads; i++) {
      const unsigned thread = pass % 2 ? threads - 1 - i : i;  // no order of threads may be relied on
      if (!finished[thread]) resume(thread, pass == 0), running++;
    }
    if (running && progress == before) return 1;
  }
#endif
  return 0;
}
