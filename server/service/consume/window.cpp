#include "server/service/consume/window.hpp"

#include <algorithm>
#include <tuple>
#include <utility>

#include "server/model/types.hpp"

namespace fairlane::service {

Window::Window(std::uint32_t partitions, std::uint32_t size) : size_(size), loans_(partitions) {}

std::uint64_t Window::lent() const {
  std::uint64_t total = 0;
  for (const Loan& loan : loans_) total += loan.share();
  return total;
}

// Rounded down: what is left over goes to whichever is starved first.
std::uint64_t Window::open(std::uint32_t partition) {
  loans_[partition] = {};
  return loans_[partition].limit += std::min<std::uint64_t>(size_ / loans_.size(), less(size_, lent()));
}

void Window::delivered(std::uint32_t partition, std::uint64_t count) {
  Loan& loan = loans_[partition];
  loan.held += count;
  loan.next_tag += count;
  loan.limit = std::max(loan.limit, loan.next_tag);
}

void Window::freed(std::uint32_t partition, std::uint64_t count) {
  loans_[partition].held -= count;
  loans_[partition].freed += count;
}

void Window::limited(std::uint32_t partition, std::uint64_t limit) {
  Loan& loan = loans_[partition];
  loan.limit = std::max(limit, loan.next_tag);
  loan.recalling = false;
}

// Raises the smallest shares to one level. Of equals, the one that has waited longest goes first.
void Window::share_out(std::vector<Loan*> takers, std::uint64_t credit) {
  std::ranges::sort(takers, {},
                    [](const Loan* loan) { return std::tuple(loan->share(), loan->served_at, loan); });
  std::size_t count = 0;
  std::uint64_t total = credit;
  for (; count < takers.size() && takers[count]->share() * count < total; ++count)
    total += takers[count]->share();
  for (std::size_t i = 0; i < count; ++i) {
    const std::uint64_t more = less(total / count + (i < total % count ? 1 : 0), takers[i]->share());
    const std::uint64_t given = std::min(more, credit);
    if (given == 0) continue;
    credit -= given;
    takers[i]->limit += given;
    takers[i]->served_at = ++clock_;
  }
}

std::vector<std::optional<std::uint64_t>> Window::settle() {
  const std::vector<Loan> before = loans_;
  std::vector<Loan*> all;
  std::vector<Loan*> starved;
  for (Loan& loan : loans_) {
    if (!loan.confirmed || loan.recalling) continue;
    all.push_back(&loan);
    if (loan.starved) starved.push_back(&loan);
  }
  const std::uint64_t in_use = lent();
  std::uint64_t credit = less(size_, in_use);
  for (Loan* loan : all) {
    const std::uint64_t back = std::min(std::exchange(loan->freed, 0), starved.empty() ? credit : 0);
    loan->limit += back;
    credit -= back;
  }
  share_out(starved.empty() ? all : starved, credit);

  const bool wanted =
      in_use > size_ || std::ranges::any_of(starved, [](const Loan* loan) { return loan->unused() == 0; });
  std::vector<std::optional<std::uint64_t>> limits(loans_.size());
  for (std::size_t i = 0; i < loans_.size(); ++i) {
    Loan& loan = loans_[i];
    if (loan.limit != before[i].limit) {
      limits[i] = loan.limit;
    } else if (wanted && loan.confirmed && !loan.recalling && loan.unused() != 0 &&
               (!loan.starved || in_use > size_)) {
      // By halves, so that a partition which is only between two messages keeps some.
      limits[i] = loan.next_tag + loan.unused() / 2;
      loan.recalling = true;
    }
  }
  return limits;
}

}  // namespace fairlane::service
