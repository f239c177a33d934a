// Enough of CUDA to run a kernel on the CPU: one fiber for each thread of a block, and a switch to
// the next fiber at each barrier. Blocks run one after another.

#include <math.h>
#include <ucontext.h>

#include <algorithm>
#include <cstdlib>
#include <functional>
#include <string>
#include <typeinfo>
#include <utility>

using std::min;

#define __global__
#define __shared__ static
#define __device__
#define __launch_bounds__(...)
#define __syncthreads() shim::barrier(__LINE__)

static struct { unsigned x, y; } threadIdx, blockIdx;

namespace shim {

struct Launch {
    int grid_x, grid_y, threads;
    int reversed;         // Run threads and blocks from last to first.
    int removed_barrier;  // The line of a barrier to leave out, or 0.
    void** arguments;     // The address of each argument, as cuLaunchKernel takes them.
};

constexpr int FINISHED = -1, MOST_THREADS = 1024, STACK_BYTES = 1 << 15;
struct Fiber {
    ucontext_t context;
    void* stack;
    int waits_at;
};

static Fiber fibers[MOST_THREADS];
static ucontext_t scheduler;
static Launch launch;
static std::function<void()> body;

static void barrier(int line) {
    if (line == launch.removed_barrier) return;
    fibers[threadIdx.x].waits_at = line;
    swapcontext(&fibers[threadIdx.x].context, &scheduler);
}

static void run_thread() {
    body();
    fibers[threadIdx.x].waits_at = FINISHED;
}

static int in_order(int index, int count) { return launch.reversed ? count - 1 - index : index; }

static void prepare(Fiber& fiber) {
    if (!fiber.stack) fiber.stack = std::malloc(STACK_BYTES);
    getcontext(&fiber.context);
    fiber.context.uc_stack = {fiber.stack, 0, STACK_BYTES};
    fiber.context.uc_link = &scheduler;
    makecontext(&fiber.context, run_thread, 0);
}

// Returns false if the threads do not all meet at the same barriers.
static bool run_block() {
    std::for_each(fibers, fibers + launch.threads, prepare);
    do {
        for (int turn = 0; turn < launch.threads; ++turn) {
            threadIdx.x = in_order(turn, launch.threads);
            swapcontext(&scheduler, &fibers[threadIdx.x].context);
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
