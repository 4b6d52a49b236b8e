// The handler that XLA calls: it reads the buffers into a `Call`, and spreads the job over XLA's thread pool.
#include "xla/ffi/api/ffi.h"

#include <algorithm>
#include <exception>
#include <limits>
#include <new>
#include <stdexcept>

#include "ffi/call.h"

namespace jaxqp {
namespace {

namespace ffi = xla::ffi;

Type type_of(ffi::DataType type) {
  if (type == ffi::F64) return Type::kFloat64;
  if (type == ffi::F32) return Type::kFloat32;
  return type == ffi::S32 ? Type::kInt32 : Type::kBool;
}

Array describe(const ffi::AnyBuffer& buffer, const std::vector<std::ptrdiff_t>& batch) {
  Array array;
  array.data = static_cast<char*>(buffer.untyped_data());
  const ffi::DataType type = buffer.element_type();
  array.type = type_of(type);
  const auto shape = buffer.dimensions();
  array.length = 1;
  for (size_t axis = batch.size(); axis < shape.size(); ++axis) array.length *= shape[axis];
  array.bytes = array.length * static_cast<std::ptrdiff_t>(ffi::ByteWidth(type));
  for (size_t axis = 0; axis < batch.size(); ++axis) {
    if (shape[axis] != batch[axis]) array.shared |= uint64_t{1} << axis;
  }
  return array;
}

// The order of `layout` is that of `kernel/operands.py`.
Call read_call(const ffi::RemainingArgs& operands, const ffi::RemainingRets& results, ffi::Span<const int64_t> layout) {
  Call call;
  call.operation = static_cast<Operation>(layout[0]);
  call.n = layout[1], call.equalities = layout[2], call.inequalities = layout[3];
  call.diagonal = layout[4] != 0, call.max_iter = layout[5], call.max_turns = layout[6], call.opening = layout[7];
  const int64_t present = layout[8], batch_axes = layout[9];
  if (batch_axes > std::numeric_limits<uint64_t>::digits)
    throw std::length_error("jaxqp's kernel takes at most 64 nested vmaps. Reshape them into fewer.");
  const auto shape = results.get<ffi::AnyBuffer>(0).value()->dimensions();
  call.batch.assign(shape.begin(), shape.begin() + batch_axes);
  for (const std::ptrdiff_t length : call.batch) call.samples *= length;
  for (size_t slot = 0, next = 0; slot < kOperands; ++slot) {
    if (((present >> slot) & 1) != 0)
      call.operands[slot] = describe(operands.get<ffi::AnyBuffer>(next++).value(), call.batch);
  }
  call.results.reserve(results.size());
  for (size_t k = 0; k < results.size(); ++k)
    call.results.push_back(describe(*results.get<ffi::AnyBuffer>(k).value(), call.batch));
  return call;
}

template <class Work>
ffi::Error guarded(Work work) {
  try {
    work();
    return ffi::Error::Success();
  } catch (const std::bad_alloc&) {
    return {ffi::ErrorCode::kResourceExhausted,
            "jaxqp's kernel ran out of memory. Pass Q, A and G as sparse arrays, or solve a smaller problem."};
  } catch (const std::exception& error) {
    return ffi::Error::Internal(error.what());
  }
}

using Run = ffi::Future (*)(ffi::ThreadPool, ffi::RemainingArgs, ffi::RemainingRets, ffi::Span<const int64_t>);

// The `run` of a library with fewer lanes, if one was given.
std::atomic<Run> narrower{nullptr};

// The calling thread works too, and nobody waits: the last thread to leave completes the future.
ffi::Future run(ffi::ThreadPool pool, ffi::RemainingArgs operands, ffi::RemainingRets results,
                ffi::Span<const int64_t> layout) {
  std::shared_ptr<Job> job;
  const ffi::Error failure = guarded([&] { job = std::make_shared<Job>(read_call(operands, results, layout)); });
  if (const Run other = narrower; other != nullptr && job && job->too_wide())
    return other(pool, operands, results, layout);
  const int64_t threads = job && job->threads() > 1 ? std::clamp<int64_t>(pool.num_threads(), 1, job->threads()) : 1;
  ffi::CountDownPromise promise(threads);
  ffi::Future future(promise);
  for (int64_t thread = 1; thread < threads; ++thread)
    pool.Schedule([job, promise]() mutable { promise.CountDown(guarded([&] { job->work(); })); });
  promise.CountDown(job ? guarded([&] { job->work(); }) : failure);
  return future;
}

}  // namespace
}  // namespace jaxqp

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxqp_handler, jaxqp::run,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .RemainingArgs()
                                  .RemainingRets()
                                  .Attr<xla::ffi::Span<const int64_t>>("layout"));

// The first gives what the second takes, in another variant from the same build.
extern "C" jaxqp::Run jaxqp_run() { return jaxqp::run; }
extern "C" void jaxqp_set_narrower(jaxqp::Run run) { jaxqp::narrower = run; }

// The best variant that this processor runs: 0 for the generic one, 1 for AVX2 and 2 for AVX-512.
extern "C" int jaxqp_processor_level() {
#if defined(__x86_64__)
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 0;
  return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl")
             ? 2
             : 1;
#else
  return 0;
#endif
}

#pragma GCC visibility pop
