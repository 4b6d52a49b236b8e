// The blocks of memory that vectors come from, and the shelf on which they wait for the next call.
#pragma once

#include <algorithm>
#include <array>
#include <memory>
#include <mutex>
#include <utility>

#include "simd/pack.h"

#ifdef __linux__
#include <sys/mman.h>
#endif

namespace jaxqp {

// A training loop needs the same blocks in every call. The allocator would give large ones back to the system, and
// faulting their pages in again takes a fifth of the time of a long horizon.
class Shelf {
 public:
  struct Block {
    std::unique_ptr<Pack[]> packs;
    Index size = 0;
  };

  // At least `size` packs, uninitialised.
  static Block take(Index size) {
    Block block = shared().remove(size);
    if (block.packs) return block;
    block = {std::unique_ptr<Pack[]>(new Pack[size]), size};
    ask_for_huge_pages(block);
    return block;
  }

  static void put(Block block) {
    if (block.size <= kMostPacks) shared().add(std::move(block));
  }

 private:
  static constexpr Index kMostPacks = (Index{256} << 20) / sizeof(Pack), kMostBlocks = 256;

  // It is never destroyed, since XLA's threads may still be working at exit.
  static Shelf& shared() {
    static auto* shelf = new Shelf;
    return *shelf;
  }

  // A large problem otherwise spends much of its time on looking pages up. Linux may refuse.
  static void ask_for_huge_pages([[maybe_unused]] const Block& block) {
#ifdef MADV_HUGEPAGE
    constexpr size_t kHugePage = size_t{2} << 20;
    void* start = block.packs.get();
    size_t bytes = block.size * sizeof(Pack);
    if (std::align(kHugePage, kHugePage, start, bytes) != nullptr)
      madvise(start, bytes / kHugePage * kHugePage, MADV_HUGEPAGE);
#endif
  }

  // The latest block that fits and is at most twice too large, or none.
  Block remove(Index size) {
    const std::scoped_lock lock(mutex_);
    for (Index k = count_; k-- > 0;) {
      if (size <= blocks_[k].size && blocks_[k].size <= 2 * size) return extract(k);
    }
    return {};
  }

  // The oldest blocks make room.
  void add(Block block) {
    const std::scoped_lock lock(mutex_);
    while (count_ == kMostBlocks || packs_ + block.size > kMostPacks) extract(0);
    packs_ += block.size;
    blocks_[count_++] = std::move(block);
  }

  Block extract(Index k) {
    std::rotate(blocks_.begin() + k, blocks_.begin() + k + 1, blocks_.begin() + count_);
    packs_ -= blocks_[--count_].size;
    return std::move(blocks_[count_]);
  }

  std::mutex mutex_;
  std::array<Block, kMostBlocks> blocks_;
  Index count_ = 0, packs_ = 0;
};

}  // namespace jaxqp
