// The two classes of CUB that CuPy's reduction kernels use, for a block of one thread.
namespace cub {

enum { BLOCK_LOAD_DIRECT };

template <class T, int THREADS, int ITEMS, int ALGORITHM>
struct BlockLoad {
    struct TempStorage {};
    BlockLoad(TempStorage&) {}
    template <class Source>
    void Load(const Source* source, T (&items)[ITEMS], int count, T padding) {
        for (int k = 0; k < ITEMS; k++) items[k] = k < count ? T(source[k]) : padding;
    }
};

template <class T, int THREADS>
struct BlockReduce {
    struct TempStorage {};
    BlockReduce(TempStorage&) {}
    template <int ITEMS, class Operation>
    T Reduce(T (&items)[ITEMS], Operation operation) {
        T total = items[0];
        for (int k = 1; k < ITEMS; k++) total = operation(total, items[k]);
        return total;
    }
};

}  // namespace cub
