// How a batch is cut into groups, and how one thread works through them.
#include "ffi/operations.h"
#include "linear/analysis.h"

namespace jaxqp {
namespace {

// Lanes pay while a group's matrices stay in the cache: up to this many entries of one problem.
constexpr double kMostDenseEntries = 10'000, kMostSparseEntries = 1e6;
// Beyond this many, memory sets the pace, and four lanes take up to a quarter less time than eight.
constexpr double kMostWideEntries = 40'000;
// A further thread pays from about this many multiplications on, if it has to be woken and if it does not.
// Algorithm 1's systems follow each other so closely that the pool stays awake.
constexpr double kWorthAThread = 2e5, kWorthAnAwakeThread = 5e4;
// A thread takes up to this many groups in a row, so that threads seldom write to the same cache line.
constexpr Index kMostGroups = 16;

struct Sample {
  Index index;
  double opened;  // As in `solve_group`.
};

// One thread's memory, and the matrices that it has loaded.
class Worker {
 public:
  Worker(const Call& call, bool lanes, std::shared_ptr<const Analysis> analysis)
      : call_(call),
        space_(lanes),
        matrices_(analysis ? sparse_matrices(space_, call, std::move(analysis)) : dense_matrices(space_, call)),
        scaled_(*matrices_, call.operands[kQ].type) {}

  // Works on `count` samples. Those that an `impatient` solve leaves are added to `left`.
  void run(const Sample* samples, int count, bool impatient, std::vector<Sample>& left) {
    const Space::Scope scope(space_);
    Group group = {call_, space_, {}};
    Pack opened = {};
    for (int lane = 0; lane < kWidth; ++lane) {
      const Sample& sample = samples[lane < count ? lane : 0];
      group.samples[lane] = sample.index, opened[lane] = sample.opened;
    }
    matrices_->begin();
    prepare(group);
    if (call_.operation == Operation::kSolve) {
      const Pack unsolved = solve_group(group, scaled_, impatient, opened);
      for (int lane = 0; lane < count; ++lane) {
        if (unsolved[lane] >= 0) left.push_back({samples[lane].index, unsolved[lane]});
      }
    } else if (call_.operation == Operation::kSolveSystem) {
      solve_system(group, *matrices_);
    } else {
      solve_on_face(group, scaled_);
      for (int lane = 0; lane < count && call_.has(kRootX); ++lane) pull_back(call_, space_, samples[lane].index);
    }
  }

 private:
  using Addresses = std::array<const char*, size_t{3} * kWidth>;

  // Matrices that the batch shares are still there from the last group.
  void prepare(const Group& group) {
    Addresses addresses = {};
    size_t next = 0;
    for (const Operand matrix : kMatrices) {
      for (const Index sample : group.samples) addresses[next++] = call_.find(call_.operands[matrix], sample);
    }
    if (addresses == loaded_) return;
    loaded_ = addresses;
    if (call_.operation == Operation::kSolveSystem) {
      matrices_->load(group);
    } else {
      prepare_matrices(group, scaled_);
    }
  }

  const Call& call_;
  Space space_;
  std::unique_ptr<Matrices> matrices_;
  Equilibrated scaled_;
  Addresses loaded_ = {};
};

}  // namespace

Job::Job(Call call) : call_(std::move(call)) {
  const auto n = static_cast<double>(call_.n), m = static_cast<double>(call_.m());
  const double order = call_.diagonal ? std::min(n, 2 * m) : n;
  double entries = order * order + m * n, work = entries * (order / 4 + 40);
  bool fits = entries <= kMostDenseEntries;
  if (call_.sparse()) {
    analysis_ = call_.samples > 0 && shares_pattern(call_) ? analyse(call_, 0) : nullptr;
    entries = analysis_ ? static_cast<double>(analysis_->kkt.entries) + 4 * (n + m) : n + m;
    fits = analysis_ && analysis_->prefers(analysis_->kkt) && entries <= kMostSparseEntries, work = 100 * entries;
  }
  lanes_ = fits && 2 * call_.samples > kWidth;
  too_wide_ = lanes_ && entries > kMostWideEntries;
  work *= static_cast<double>(call_.samples) * (call_.operation == Operation::kSolve ? 1 : 0.15);
  const Index groups = lanes_ ? (call_.samples + kWidth - 1) / kWidth : call_.samples;
  const double worth = call_.operation == Operation::kSolveSystem ? kWorthAnAwakeThread : kWorthAThread;
  threads_ = static_cast<Index>(std::max(1.0, std::min(work / worth, static_cast<double>(groups))));
}

Job::Share Job::next_share() {
  const Index width = lanes_ ? kWidth : 1, groups_left = (call_.samples - next_.load()) / width;
  const Index length = width * std::clamp<Index>(groups_left / (4 * threads_), 1, kMostGroups);
  const Index first = next_.fetch_add(length);
  return {first, std::min(first + length, call_.samples)};
}

void Job::work() {
  const Index width = lanes_ ? kWidth : 1;
  std::unique_ptr<Worker> worker;
  std::vector<Sample> samples, slow, none;
  for (Share share = next_share(); share.first < share.end; share = next_share()) {
    for (Index first = share.first; first < share.end; first += width) {
      if (call_.sparse() && !analysis_) {
        worker = std::make_unique<Worker>(call_, false, analyse(call_, first));
      } else if (!worker) {
        worker = std::make_unique<Worker>(call_, lanes_, analysis_);
      }
      samples.clear();
      for (Index sample = first; sample < std::min(first + width, share.end); ++sample) samples.push_back({sample, 0});
      worker->run(samples.data(), static_cast<int>(samples.size()), lanes_ && call_.samples > width, slow);
      // Slow samples start again in a group of their own. A lane's result does not depend on its company.
      if (static_cast<Index>(slow.size()) >= width) {
        worker->run(slow.data(), static_cast<int>(width), false, none);
        slow.erase(slow.begin(), slow.begin() + width);
      }
    }
  }
  if (!slow.empty()) worker->run(slow.data(), static_cast<int>(slow.size()), false, none);
}

}  // namespace jaxqp
