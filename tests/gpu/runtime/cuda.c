// The CUDA calls that CuPy's compiled modules make, on host memory. Each function has the name
// and the signature of the Cython function that it replaces, after `sim_`.
#include <dlfcn.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef struct Object Object;  // Python's, declared here so that its headers are not needed
Object *Py_BuildValue(const char *, ...);
char *PyBytes_AsString(Object *);
#define NONE Py_BuildValue("")
#define ALSO(name, original) extern __typeof__(original) name __attribute__((alias(#original)))

enum { HOST_TO_DEVICE = 1, DEVICE_TO_HOST = 2, CAPABILITY_MAJOR = 75, CAPABILITY_MINOR = 76 };

long launches, uploads, downloads, copies, current_device, peer_accesses;
long memory_bytes = 8L << 30;

int sim_getDeviceCount(void) { return 2; }
int sim_getDevice(void) { return current_device; }
Object *sim_setDevice(int device) { current_device = device; return NONE; }
int sim_runtimeGetVersion(void) { return 13000; }
ALSO(sim_driverGetVersion, sim_runtimeGetVersion);
Object *sim_getVersion(void) { return Py_BuildValue("ii", 13, 0); }  // of NVRTC
Object *sim_memGetInfo(void) { return Py_BuildValue("ll", memory_bytes, memory_bytes); }
int sim_deviceGetAttribute(int which, int device) {
    return which == CAPABILITY_MAJOR ? 8 : which == CAPABILITY_MINOR ? 0 : 1024;
}

// As on most machines with two GPUs, neither can reach the other's memory.
int sim_deviceCanAccessPeer(void) { peer_accesses++; return 0; }

// Fresh memory holds NaN, so that a read before any write shows.
intptr_t sim_malloc(size_t bytes) {
    size_t padded = (bytes / 512 + 1) * 512;
    return (intptr_t)memset(aligned_alloc(512, padded), 0xff, padded);
}
ALSO(sim_hostAlloc, sim_malloc);
Object *sim_free(intptr_t block) { free((void *)block); return NONE; }
ALSO(sim_freeHost, sim_free);

Object *sim_memcpy(intptr_t to, intptr_t from, size_t bytes, int way) {
    ++*(way == HOST_TO_DEVICE ? &uploads : way == DEVICE_TO_HOST ? &downloads : &copies);
    memmove((void *)to, (void *)from, bytes);
    return NONE;
}
ALSO(sim_memcpyAsync, sim_memcpy);
Object *sim_memset(intptr_t block, int value, size_t bytes) {
    copies++;
    memset((void *)block, value, bytes);
    return NONE;
}
ALSO(sim_memsetAsync, sim_memset);

// A module is the path of a shared library, whose one kernel is called `run`.
intptr_t sim_moduleLoadData(Object *path) { return (intptr_t)dlopen(PyBytes_AsString(path), RTLD_NOW); }
intptr_t sim_moduleGetFunction(intptr_t module) { return (intptr_t)dlsym((void *)module, "run"); }
Object *sim_launchKernel(intptr_t kernel, unsigned grid_x, unsigned grid_y, unsigned grid_z,
                         unsigned block_x, unsigned block_y, unsigned block_z, unsigned shared,
                         intptr_t stream, intptr_t arguments) {
    launches++;
    ((void (*)(intptr_t, unsigned))kernel)(arguments, grid_x);
    return NONE;
}

// Every call has finished when it returns, so there is nothing to wait for.
Object *sim_deviceSynchronize(void) { return NONE; }
ALSO(sim_streamSynchronize, sim_deviceSynchronize);
ALSO(sim_streamWaitEvent, sim_deviceSynchronize);
ALSO(sim_eventRecord, sim_deviceSynchronize);
ALSO(sim_eventSynchronize, sim_deviceSynchronize);
ALSO(sim_eventDestroy, sim_deviceSynchronize);
ALSO(sim_moduleUnload, sim_deviceSynchronize);
ALSO(sim__ensure_context, sim_deviceSynchronize);
ALSO(sim__deviceEnsurePeerAccess, sim_deviceSynchronize);
Object *sim_eventQuery(void) { return Py_BuildValue("i", 0); }
ALSO(sim_streamQuery, sim_eventQuery);
intptr_t sim_eventCreate(void) { return 1; }
ALSO(sim_eventCreateWithFlags, sim_eventCreate);
int sim_streamIsCapturing(void) { return 0; }
ALSO(sim_pointerGetMemoryType, sim_streamIsCapturing);
