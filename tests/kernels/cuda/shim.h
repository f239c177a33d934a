// Enough of CUDA to run a kernel on the CPU: one fiber for each thread of a block, and a switch to
// the next fiber at each barrier. Blocks run one after another.

#undef _FORTIFY_SOURCE  // It forbids a jump to another stack.
#include <math.h>
#include <setjmp.h>
#include <ucontext.h>

#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <string>
#include <typeinfo>
#include <utility>
#include <vector>

using std::max;
using std::min;

#define __global__
#define __shared__ static
#define __device__
#define __launch_bounds__(...)
#define __syncthreads() shim::barrier(__LINE__)

static struct { unsigned x, y; } threadIdx, blockIdx, blockDim;

template <typename To, typename From>
static To same_bits(From from) {
    To to;
    std::memcpy(&to, &from, sizeof to);
    return to;
}

static long long __double_as_longlong(double value) { return same_bits<long long>(value); }
static double __longlong_as_double(long long bits) { return same_bits<double>(bits); }
static int __clzll(long long bits) { return bits ? __builtin_clzll(bits) : 64; }
static unsigned atomicAdd(unsigned* sum, unsigned term) { return std::exchange(*sum, *sum + term); }

// <sys/select.h> has a function of this name.
#define select select_in_block

// What `extern __shared__` declares in CUDA.
static long long* on_chip;

namespace shim {

struct Launch {
    int grid_x, grid_y, threads, shared_bytes;
    int reversed;         // Run threads and blocks from last to first.
    int removed_barrier;  // The line of a barrier to leave out, or 0.
    void** arguments;     // The address of each argument, as cuLaunchKernel takes them.
};

constexpr int FINISHED = -1, MOST_THREADS = 1024, STACK_BYTES = 1 << 15;
struct Fiber {
    ucontext_t context;
    jmp_buf jump;
    bool has_jump;
    void* stack;
    int waits_at;
};

static Fiber fibers[MOST_THREADS], scheduler;
static Launch launch;
static std::function<void()> body;

// swapcontext makes a system call, so jumps take over from it. AddressSanitizer cannot follow them.
static void switch_to(Fiber& next, Fiber& current) {
#ifdef __SANITIZE_ADDRESS__
    swapcontext(&current.context, &next.context);
#else
    current.has_jump = true;
    if (_setjmp(current.jump)) return;
    if (next.has_jump) _longjmp(next.jump, 1);
    setcontext(&next.context);
#endif
}

static void wait_at(int line) {
    fibers[threadIdx.x].waits_at = line;
    switch_to(scheduler, fibers[threadIdx.x]);
}

static void barrier(int line) {
    if (line != launch.removed_barrier) wait_at(line);
}

static void run_thread() {
    while (true) {
        body();
        wait_at(FINISHED);
    }
}

static int in_order(int index, int count) { return launch.reversed ? count - 1 - index : index; }

// A fiber that finished its last block is ready for the next.
static void prepare(Fiber& fiber) {
    if (fiber.waits_at == FINISHED) return;
    if (!fiber.stack) fiber.stack = std::malloc(STACK_BYTES);
    getcontext(&fiber.context);
    fiber.context.uc_stack = {fiber.stack, 0, STACK_BYTES};
    fiber.has_jump = false;
    makecontext(&fiber.context, run_thread, 0);
}

// Returns false if the threads do not all meet at the same barriers.
static bool run_block() {
    // Exactly as large as was asked for, and not zero: a card leaves anything there.
    std::vector<long long> shared(launch.shared_bytes / sizeof(long long), -1);
    on_chip = shared.data();
    std::for_each(fibers, fibers + launch.threads, prepare);
    do {
        for (int turn = 0; turn < launch.threads; ++turn) {
            threadIdx.x = in_order(turn, launch.threads);
            switch_to(fibers[threadIdx.x], scheduler);
        }
        for (int thread = 1; thread < launch.threads; ++thread) {
            if (fibers[thread].waits_at != fibers[0].waits_at) return false;
        }
    } while (fibers[0].waits_at != FINISHED);
    return true;
}

template <typename... Parameters, size_t... Index>
static void call(void (*kernel)(Parameters...), std::index_sequence<Index...>) {
    kernel(*static_cast<Parameters*>(launch.arguments[Index])...);
}

template <typename... Parameters>
static bool run(void (*kernel)(Parameters...), const Launch* requested) {
    launch = *requested;
    blockDim.x = launch.threads;
    body = [kernel] { call(kernel, std::index_sequence_for<Parameters...>()); };
    for (int y = 0; y < launch.grid_y; ++y) {
        for (int x = 0; x < launch.grid_x; ++x) {
            blockIdx.x = in_order(x, launch.grid_x);
            blockIdx.y = in_order(y, launch.grid_y);
            if (!run_block()) return false;
        }
    }
    return true;
}

// The parameter types as the compiler sees them, mangled: "PKf x" is (const float*, long long).
template <typename... Parameters>
static const char* signature(void (*)(Parameters...)) {
    static const std::string names = ((std::string(typeid(Parameters).name()) + " ") + ...);
    return names.c_str();
}

}  // namespace shim

#define EXPORT_KERNEL(index, ...)                                                       \
    extern "C" const char* signature_##index() { return shim::signature(__VA_ARGS__); } \
    extern "C" int run_##index(const shim::Launch* with) { return shim::run(__VA_ARGS__, with); }
