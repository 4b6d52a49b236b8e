// One call from XLA, in plain terms. Nothing here depends on the instruction set.
#pragma once

#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>
#include <memory>
#include <vector>

namespace jaxqp {

// The operands and results, in the order of `kernel/operands.py`.
enum Operand : uint8_t {
  kQ,
  kQRows,
  kQColumns,
  kA,
  kARows,
  kAColumns,
  kG,
  kGRows,
  kGColumns,  // all operations
  kCost,
  kLower,
  kUpper,
  kLb,
  kUb,
  kSoftness,
  kPenalty,
  kSmoothing,
  kTol,  // solve
  kGuessX,
  kGuessY,
  kGuessZBox,
  kGuessUsable,
  kValid,
  kDiagonal,
  kFree,
  kCompliance,
  kLive,
  kHard,
  kDependentFlags,
  kRhs,
  kRootX,
  kRootY,
  kRootU,  // solve on a face
  kCurvature,
  kWeights,
  kShift,
  kF,
  kGSide,  // solve a system
  kOperands
};
enum SolveResult : uint8_t {
  kX,
  kY,
  kU,
  kZBox,
  kSide,
  kGap,
  kExcess,
  kDualResidual,
  kGapTol,
  kExcessTol,
  kStatus,
  kIterations,
  kReason,
  kDependentRows,
  kSlacks
};
enum FaceResult : uint8_t { kLevels, kQCotangent, kACotangent, kGCotangent };
enum SystemResult : uint8_t { kDx, kDy, kConverged, kSound };

enum class Operation : uint8_t { kSolve, kSolveOnFace, kSolveOnFaceTransposed, kSolveSystem };
enum class Type : uint8_t { kFloat32, kFloat64, kInt32, kBool };

// An array with leading batch axes, along any of which it may be shared.
struct Array {
  char* data = nullptr;
  Type type = Type::kFloat64;
  std::ptrdiff_t length = -1;  // Of one sample's part; negative if the array is absent.
  std::ptrdiff_t bytes = 0;    // The same.
  uint64_t shared = 0;         // A bit for each batch axis.

  [[nodiscard]] bool present() const { return length >= 0; }
};

struct Call {
  Operation operation = Operation::kSolve;
  std::ptrdiff_t n = 0, equalities = 0, inequalities = 0, samples = 1;
  bool diagonal = false;  // Whether Q is one.
  int64_t max_iter = 0, max_turns = 0, opening = 0;
  std::vector<std::ptrdiff_t> batch;
  std::array<Array, kOperands> operands;
  std::vector<Array> results;

  [[nodiscard]] std::ptrdiff_t m() const { return equalities + inequalities; }
  [[nodiscard]] bool has(Operand operand) const { return operands[operand].present(); }
  [[nodiscard]] bool sparse() const { return has(kQRows) || has(kARows) || has(kGRows); }

  // Whether all samples have the same entries in Q, A and G.
  [[nodiscard]] bool shares_matrices() const {
    const auto common = [this](Operand matrix) {
      return operands[matrix].length == 0 || find(operands[matrix], samples - 1) == operands[matrix].data;
    };
    return common(kQ) && common(kA) && common(kG);
  }

  [[nodiscard]] char* find(const Array& array, std::ptrdiff_t sample) const {
    if (array.shared == 0) return array.data + sample * array.bytes;
    if (batch.size() == 1) return array.data;
    std::ptrdiff_t place = 0, stride = 1;
    for (size_t axis = batch.size(); axis-- > 0; sample /= batch[axis]) {
      if (((array.shared >> axis) & 1) == 0) place += sample % batch[axis] * stride, stride *= batch[axis];
    }
    return array.data + place * array.bytes;
  }
};

struct Analysis;

// A call, cut into groups of samples that any number of threads take in turn.
class Job {
 public:
  explicit Job(Call call);

  // How many threads the work is worth.
  [[nodiscard]] std::ptrdiff_t threads() const { return threads_; }

  // Whether the job would be faster with fewer lanes, since these outgrow the cache.
  [[nodiscard]] bool too_wide() const { return too_wide_; }

  // Takes groups until none is left. It throws if memory runs out.
  void work();

 private:
  struct Share {
    std::ptrdiff_t first, end;
  };

  // The next samples for a thread. Shares shrink towards the end, so that the threads finish together.
  Share next_share();

  Call call_;
  std::shared_ptr<const Analysis> analysis_;  // Of a sparse pattern that all samples have.
  bool lanes_ = false, too_wide_ = false;
  std::ptrdiff_t threads_ = 1;
  std::atomic<std::ptrdiff_t> next_{0};
};

}  // namespace jaxqp
