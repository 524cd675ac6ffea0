"""The kernel that merges a launch's rows on the device, in the fixed tree of `estimation.sums`."""

THREADS = 256

SOURCE = """\
// Each stream has `runs` rows of `width` numbers, of which the first `added` are sums and the rest are maxima.
// A block merges `tile` columns of one stream in place, level by level, and writes them to that stream's row of `out`.
// On the way, each `section` rows leave their `peaks` columns from `first_peak` on in a row of `tops`.
extern "C" __global__ void merge(
    double* rows, int runs, int width, int added, int tile, int section, int first_peak, int peaks,
    double* out, double* tops) {
  const int tiles = (width + tile - 1) / tile, stream = blockIdx.x / tiles, first = blockIdx.x % tiles * tile;
  const int columns = width - first < tile ? width - first : tile;
  rows += (long long)stream * runs * width;
  for (int step = 1;; step *= 2) {
    const int left = (runs + step - 1) / step;
    if (step == section) {
      for (int i = threadIdx.x; i < left * columns; i += blockDim.x) {
        const long long row = i / columns, column = first + i % columns, peak = column - first_peak;
        if (peak >= 0 && peak < peaks) tops[(stream * left + row) * peaks + peak] = rows[row * step * width + column];
      }
      __syncthreads();
    }
    if (left == 1) break;
    for (int i = threadIdx.x; i < left / 2 * columns; i += blockDim.x) {
      const int column = first + i % columns;
      double* a = rows + (long long)(i / columns) * 2 * step * width + column;
      const double b = a[(long long)step * width];
      *a = column < added ? *a + b : *a > b ? *a : b;
    }
    __syncthreads();
  }
  for (int i = threadIdx.x; i < columns; i += blockDim.x) out[(long long)stream * width + first + i] = rows[first + i];
}
"""
