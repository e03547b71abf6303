// Lets a host compiler build the kernels that CuPy generates, as a grid of one thread.
#include <assert.h>
#include <math.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

#include <type_traits>
#include <utility>

#define __device__
#define __global__
#define __host__
#define __shared__
#define __forceinline__ inline
#define __align__(bytes) alignas(bytes)
#define __syncthreads() ((void)0)

struct Extent {
    unsigned x, y, z;
};
static const Extent threadIdx = {0, 0, 0};
static Extent blockIdx = threadIdx;  // only CUB's kernels are run for more than one block
static const Extent blockDim = {1, 1, 1}, gridDim = blockDim;

// CUDA's min and max pass over a NaN.
template <class T>
inline T min(T a, T b) { return (b < a || a != a) ? b : a; }
template <class T>
inline T max(T a, T b) { return (b > a || a != a) ? b : a; }

inline float __int_as_float(int bits) { return __builtin_bit_cast(float, bits); }
inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }
inline double __hiloint2double(int high, int low) {
    return __builtin_bit_cast(double, uint64_t(unsigned(high)) << 32 | unsigned(low));
}
inline int __popc(unsigned x) { return __builtin_popcount(x); }
inline int __popcll(uint64_t x) { return __builtin_popcountll(x); }
inline int __clzll(long long x) { return x == 0 ? 64 : __builtin_clzll(x); }
inline int __clz(int x) { return __clzll(unsigned(x)) - 32; }
inline unsigned __umulhi(unsigned a, unsigned b) { return uint64_t(a) * b >> 32; }

#include "cub.h"
#include "elementary.h"

#include <cupy/complex.cuh>
#include <cupy/carray.cuh>
#include <cupy/math_constants.h>

// A launch passes the address of each argument.
template <class... Types, size_t... Place>
void launch(void (*kernel)(Types...), void** addresses, std::index_sequence<Place...>) {
    kernel(*static_cast<std::remove_cvref_t<Types>*>(addresses[Place])...);
}
template <class... Types>
void launch(void (*kernel)(Types...), void** addresses) {
    launch(kernel, addresses, std::index_sequence_for<Types...>());
}
