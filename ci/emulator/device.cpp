// The CUDA runtime and driver calls that CuPy makes, on the CPU. Everything is synchronous.
#include <dlfcn.h>
#include <sys/mman.h>
#include <xmmintrin.h>

#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <map>
#include <mutex>
#include <string>

#include "include/emu_state.h"

namespace {
enum { OK = 0, INVALID = 1, NO_MEMORY = 2, BAD_DEVICE = 101, BAD_IMAGE = 200,
       NOT_FOUND = 500 };
constexpr int CARDS = 2, WARP = 32, MOST_THREADS = 1024;
constexpr size_t STACK = 64 * 1024 + 192, GUARD = 256;

struct Block { size_t size; int card; };
struct Kernel { void (*run)(void**); bool fibers, flush; std::string key; };

std::recursive_mutex lock;
#define LOCKED std::lock_guard<std::recursive_mutex> guard(lock)
std::map<char*, Block> blocks;
std::map<std::string, long long> counts;
size_t held[CARDS], capacity = size_t(8) << 30;
thread_local int card = 0;

void (*listener)(const char* event, size_t bytes);

void record(const std::string& event, size_t bytes = 0) {
  counts[event]++;
  if (bytes) counts[event + " bytes"] += bytes;
  if (listener) listener(event.c_str(), bytes);
}

const Block* find(const void* p, size_t n = 1) {
  auto it = blocks.upper_bound((char*)p);
  if (it == blocks.begin()) return nullptr;
  --it;
  return (char*)p + n <= it->first + it->second.size ? &it->second : nullptr;
}

// The threads of a block are fibers, which give way at each barrier.
enum Status { READY, AT_WARP, AT_BLOCK, DONE };
struct Fiber { void* sp; Status status; emu_dim3 index; } fibers[MOST_THREADS], *running;
void* scheduler;
const Kernel* kernel;
void** arguments;
}  // namespace

extern "C" {
emu_state_t emu_state;
void emu_switch(void** from, void* to);
asm(".text\n.globl emu_switch\n.hidden emu_switch\nemu_switch:\n"
    "push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
    "mov %rsp, (%rdi); mov %rsi, %rsp\n"
    "pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp; pop %rax; jmp *%rax\n");

void emu_wait(int whole_block) {
  running->status = whole_block ? AT_BLOCK : AT_WARP;
  emu_switch(&running->sp, scheduler);
}

static void fiber_main() {
  for (;;) {  // a finished fiber is used again by the next block
    kernel->run(arguments);
    running->status = DONE;
    emu_switch(&running->sp, scheduler);
  }
}

static void run_block(int n) {
  if (!kernel->fibers) {
    for (int t = 0; t < n; t++) emu_state.thread = fibers[t].index, kernel->run(arguments);
    return;
  }
  for (bool alive = true; alive;) {
    alive = false;
    for (int w = 0; w < n; w += WARP)
      for (bool first = true, again = true; again; first = false) {
        again = false;
        for (int t = w; t < n && t < w + WARP; t++) {
          running = fibers + t;
          if (running->status == DONE || (!first && running->status != AT_WARP)) continue;
          emu_state.thread = running->index, emu_state.rank = t;
          emu_switch(&scheduler, running->sp);
          again |= running->status == AT_WARP, alive |= running->status == AT_BLOCK;
        }
      }
  }
  for (int t = 0; t < n; t++) fibers[t].status = READY;
}

int cuLaunchKernel(Kernel* f, unsigned gx, unsigned gy, unsigned gz, unsigned bx, unsigned by,
                   unsigned bz, unsigned, void*, void** args, void**) {
  LOCKED;
  size_t n = size_t(bx) * by * bz;
  if (!n || n > MOST_THREADS || !gx || !gy || !gz || gx >> 31 || gy > 65535 || gz > 65535)
    return INVALID;
  static char* stacks = [] {
    char* base = (char*)aligned_alloc(64, STACK * MOST_THREADS);
    for (int t = 0; t < MOST_THREADS; t++) {
      void** top = (void**)(base + STACK * (t + 1));
      top[-2] = (void*)fiber_main, fibers[t].sp = top - 8;
    }
    return base;
  }();
  (void)stacks;
  record("launch"), counts["kernel " + f->key]++, counts["card " + std::to_string(card)]++;
  kernel = f, arguments = args;
  for (unsigned t = 0; t < n; t++) fibers[t].index = {t % bx, t / bx % by, t / bx / by};
  emu_state.grid = {gx, gy, gz}, emu_state.shape = {bx, by, bz};
  unsigned flags = _mm_getcsr();
  if (f->flush) _mm_setcsr(flags | 0x8040);  // CuPy compiles with -ftz=true
  for (unsigned z = 0; z < gz; z++)
    for (unsigned y = 0; y < gy; y++)
      for (unsigned x = 0; x < gx; x++) emu_state.block = {x, y, z}, run_block(n);
  _mm_setcsr(flags);
  return OK;
}

// A "cubin" is the path of a shared object.
int cuModuleLoadData(void** module, const char* path) {
  if ((*module = dlopen(path, RTLD_NOW))) return OK;
  fprintf(stderr, "cudaemu: %s\n", dlerror());
  return BAD_IMAGE;
}
int cuModuleGetFunction(Kernel** f, void* module, const char* name) {
  void* run = dlsym(module, (std::string("emu_run_") + name).c_str());
  if (!run) return NOT_FOUND;
  int flags = *(int*)dlsym(module, "emu_flags");
  std::string key = std::string(name) + " " + (char*)dlsym(module, "emu_key");
  *f = new Kernel{(void (*)(void**))run, bool(flags & 1), bool(flags & 2), key};
  return OK;
}
int cuModuleUnload(void*) { return OK; }
int cuFuncGetAttribute(int* v, int which, void*) { return *v = which ? 0 : MOST_THREADS, OK; }
int cuCtxGetCurrent(void** c) { return *c = held + card, OK; }
int cuCtxGetDevice(int* d) { return *d = card, OK; }

const char* cudaGetErrorName(int e) {
  switch (e) {
    case INVALID: return "cudaErrorInvalidValue";
    case NO_MEMORY: return "cudaErrorMemoryAllocation";
    case BAD_DEVICE: return "cudaErrorInvalidDevice";
    default: return "cudaErrorNotSupported";
  }
}
const char* cudaGetErrorString(int e) {
  return e == NO_MEMORY ? "out of memory" : e == BAD_DEVICE ? "invalid device ordinal" : "failed";
}
int cuGetErrorName(int e, const char** s) { return *s = cudaGetErrorName(e), OK; }
int cuGetErrorString(int e, const char** s) { return *s = cudaGetErrorString(e), OK; }
int cudaGetLastError() { return OK; }
int cudaDriverGetVersion(int* v) { return *v = 12090, OK; }
int cudaRuntimeGetVersion(int* v) { return *v = 12090, OK; }
int cudaGetDeviceCount(int* n) { return *n = CARDS, OK; }
int cudaGetDevice(int* d) { return *d = card, OK; }
int cudaSetDevice(int d) { return d < 0 || d >= CARDS ? BAD_DEVICE : (card = d, OK); }
int cudaDeviceCanAccessPeer(int* can, int, int) { return *can = 0, OK; }
int cudaGetDeviceProperties(char* p, int) {  // CUDA 12's layout; CuPy needs only the warp size
  memset(p, 0, 1032), strcpy(p, "Emulated card");
  return *(size_t*)(p + 288) = capacity, *(int*)(p + 308) = WARP, OK;
}
int cudaDeviceGetAttribute(int* v, int which, int) {
  static const std::map<int, int> known = {  // a card of compute capability 8.6
      {1, 1024}, {2, 1024}, {3, 1024}, {4, 64}, {5, 2147483647}, {6, 65535}, {7, 65535},
      {8, 49152}, {10, WARP}, {16, 48}, {39, 1536}, {75, 8}, {76, 6}};
  return *v = known.count(which) ? known.at(which) : 0, OK;
}

// New memory reads as NaN, and a write just outside a block is noticed when the block is freed.
int cudaMalloc(void** p, size_t n) {
  LOCKED;
  char* base = held[card] + n > capacity ? nullptr : (char*)aligned_alloc(512, n + 1024);
  if (!base) return counts["refused"]++, NO_MEMORY;
  memset(base, 0xff, n + 1024);
  blocks[base + 512] = {n, card}, held[card] += n, counts["malloc"]++;
  return *p = base + 512, OK;
}
int cudaFree(char* p) {
  LOCKED;
  if (!p) return OK;
  auto it = blocks.find(p);
  if (it == blocks.end()) return INVALID;
  for (size_t i = 0; i < GUARD; i++)
    if (p[-1 - (long)i] != char(0xff) || p[it->second.size + i] != char(0xff))
      fprintf(stderr, "cudaemu: a write outside an allocation\n"), abort();
  held[it->second.card] -= it->second.size, blocks.erase(it), free(p - 512);
  return OK;
}
int cudaMemGetInfo(size_t* unused, size_t* total) {
  LOCKED;
  counts["mem_info"]++;
  return *unused = capacity > held[card] ? capacity - held[card] : 0, *total = capacity, OK;
}
int cudaHostAlloc(void** p, size_t n, unsigned) {
  LOCKED;
  counts["pinned bytes"] += n;
  return (*p = malloc(n)) ? OK : NO_MEMORY;
}
int cudaFreeHost(void* p) { return free(p), OK; }
struct Attributes { int type, device; void *on_device, *on_host; };
int cudaPointerGetAttributes(Attributes* a, void* p) {
  LOCKED;
  const Block* b = find(p);
  return *a = b ? Attributes{2, b->card, p, nullptr} : Attributes{0, -2, nullptr, p}, OK;
}

int cudaMemcpyAsync(void* to, const void* from, size_t n, int kind, void*) {
  LOCKED;
  if (!n) return OK;
  int seen = find(from, n) ? (find(to, n) ? 3 : 2) : find(to, n) ? 1 : 0;
  if (kind != 4 && kind != seen) return INVALID;
  record(seen == 1 ? "upload" : seen == 2 ? "download" : "copy", n);
  return memmove(to, from, n), OK;
}
int cudaDeviceSynchronize() { LOCKED; return record("sync"), OK; }
int cudaMemcpy(void* to, const void* from, size_t n, int kind) {
  return cudaDeviceSynchronize(), cudaMemcpyAsync(to, from, n, kind, nullptr);
}
int cudaMemcpyPeer(void* to, int, const void* from, int, size_t n) {
  return cudaMemcpyAsync(to, from, n, 3, nullptr);
}
int cudaMemcpyPeerAsync(void* to, int, const void* from, int, size_t n, void*) {
  return cudaMemcpyAsync(to, from, n, 3, nullptr);
}
int cudaMemset(void* p, int value, size_t n) {
  LOCKED;
  if (n && !find(p, n)) return INVALID;
  return counts["memset"]++, memset(p, value, n), OK;
}
int cudaMemsetAsync(void* p, int value, size_t n, void*) { return cudaMemset(p, value, n); }

static int token(void** p) { return *p = malloc(8), OK; }
int cudaStreamCreate(void** s) { return token(s); }
int cudaStreamCreateWithFlags(void** s, unsigned) { return token(s); }
int cudaStreamCreateWithPriority(void** s, unsigned, int) { return token(s); }
int cudaStreamDestroy(void* s) { return free(s), OK; }
int cudaStreamSynchronize(void*) { return cudaDeviceSynchronize(); }
int cudaStreamQuery(void*) { return OK; }
int cudaStreamWaitEvent(void*, void*, unsigned) { return OK; }
int cudaStreamIsCapturing(void*, int* status) { return *status = 0, OK; }
int cudaEventCreate(void** e) { return token(e); }
int cudaEventCreateWithFlags(void** e, unsigned) { return token(e); }
int cudaEventDestroy(void* e) { return free(e), OK; }
int cudaEventRecord(double* e, void*) {
  auto now = std::chrono::steady_clock::now().time_since_epoch();
  return *e = std::chrono::duration<double, std::milli>(now).count(), OK;
}
int cudaEventElapsedTime(float* ms, double* a, double* b) { return *ms = *b - *a, OK; }
int cudaEventQuery(void*) { return OK; }
int cudaEventSynchronize(void*) { return cudaDeviceSynchronize(); }

// For the Python side.
int emu_nothing() { return OK; }  // for destructors, which may run after Python has shut down
int emu_on_card(const void* p, size_t n) {
  LOCKED;
  const Block* b = find(p, n);
  return b && b->card == card;
}
size_t emu_held() { return held[card]; }
void emu_set_capacity(size_t n) { capacity = n; }
void emu_count(const char* name) { LOCKED; record(name); }
void emu_listen(void (*to)(const char*, size_t)) { LOCKED; listener = to; }
const char* emu_counts() {
  LOCKED;
  static std::string text;
  text.clear();
  for (auto& [name, n] : counts) text += name + "\t" + std::to_string(n) + "\n";
  return text.c_str();
}
}
