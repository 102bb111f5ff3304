// What CUDA C has built in, for g++.
#include <assert.h>
#include <math.h>
#include <stddef.h>
#include <stdio.h>
#include <string.h>

#include <limits>
#include <tuple>
#include <type_traits>
#include <utility>

#include "emu_state.h"

#define __CUDACC__ 1
#define __CUDACC_VER_MAJOR__ 12
#define __CUDACC_VER_MINOR__ 9
#define __device__
#define __host__
#define __global__
#define __constant__
#define __shared__ static
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __align__(n) __attribute__((aligned(n)))
static const emu_dim3 &threadIdx = emu_state.thread, &blockIdx = emu_state.block,
                      &blockDim = emu_state.shape, &gridDim = emu_state.grid;
constexpr int warpSize = 32;
struct float2 { float x, y; };
struct double2 { double x, y; };

inline void __syncthreads() { emu_wait(1); }
inline void __syncwarp(unsigned = 0) { emu_wait(0); }
inline void __threadfence() {}
template <class T> T emu_shuffle(T value, int lane) {
  int me = emu_state.rank;
  memcpy(emu_state.lanes + me, &value, sizeof value);
  emu_wait(0);
  if (lane >= 0 && lane < 32) memcpy(&value, emu_state.lanes + (me & ~31) + lane, sizeof value);
  emu_wait(0);
  return value;
}
#define EMU_SHUFFLE(name, lane) \
  template <class T> T name(unsigned, T v, int n, int width = 32) { \
    int me = emu_state.rank & 31, first = me / width * width, from = lane; \
    return emu_shuffle(v, from >= first && from < first + width ? from : me); \
  }
EMU_SHUFFLE(__shfl_sync, first + n % width)
EMU_SHUFFLE(__shfl_up_sync, me - n)
EMU_SHUFFLE(__shfl_down_sync, me + n)
EMU_SHUFFLE(__shfl_xor_sync, me ^ n)

#define EMU_ATOMIC(name, T, value) inline T name(T* p, T v) { T old = *p; *p = value; return old; }
#define EMU_ATOMICS(T) \
  EMU_ATOMIC(atomicExch, T, v) EMU_ATOMIC(atomicAdd, T, old + v) \
  EMU_ATOMIC(atomicMax, T, old < v ? v : old) EMU_ATOMIC(atomicMin, T, v < old ? v : old) \
  inline T atomicCAS(T* p, T expected, T v) { T old = *p; if (old == expected) *p = v; return old; }
EMU_ATOMICS(int) EMU_ATOMICS(unsigned) EMU_ATOMICS(unsigned long long)
EMU_ATOMIC(atomicAdd, float, old + v) EMU_ATOMIC(atomicAdd, double, old + v)

#define EMU_BITS(name, To, From) inline To name(From x) { return __builtin_bit_cast(To, x); }
EMU_BITS(__int_as_float, float, int) EMU_BITS(__float_as_int, int, float)
EMU_BITS(__uint_as_float, float, unsigned) EMU_BITS(__float_as_uint, unsigned, float)
EMU_BITS(__longlong_as_double, double, long long) EMU_BITS(__double_as_longlong, long long, double)
inline int __double2hiint(double x) { return __double_as_longlong(x) >> 32; }
inline int __double2loint(double x) { return __double_as_longlong(x); }
inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __popcll(unsigned long long x) { return __builtin_popcountll(x); }
inline int __clz(int x) { return x ? __builtin_clz(x) : 32; }
inline int __clzll(long long x) { return x ? __builtin_clzll(x) : 64; }
template <class T> T __ldg(const T* p) { return *p; }
inline float rsqrtf(float x) { return 1 / sqrtf(x); }
inline double rsqrt(double x) { return 1 / sqrt(x); }

// As on the card, min and max of floats ignore a NaN.
#define EMU_EXTREME(name, of_floats, wins) \
  template <class A, class B, class C = decltype(A() + B()), \
            class = std::enable_if_t<std::is_arithmetic_v<A> && std::is_arithmetic_v<B>>> \
  C name(A a, B b) { \
    if constexpr (std::is_floating_point_v<C>) return of_floats(C(a), C(b)); \
    else return C(a) wins C(b) ? a : b; \
  }
EMU_EXTREME(min, fmin, <) EMU_EXTREME(max, fmax, >)

template <class... A, size_t... I> void emu_apply(void (*f)(A...), void** a, std::index_sequence<I...>) {
  f(*(std::remove_cv_t<A>*)a[I]...);
}
template <class... A> void emu_call(void (*f)(A...), void** a) {
  emu_apply(f, a, std::index_sequence_for<A...>());
}

// Nearly every kernel starts with these, so they are compiled once with the rest of this file.
#include <cupy/carray.cuh>
#include <cupy/atomics.cuh>
#include <cupy/math_constants.h>
