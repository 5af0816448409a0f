#include <fairlane/queues/opencl/ticket_channel.hpp>

#include <algorithm>
#include <map>
#include <numeric>

#include <gmock/gmock.h>
#include <CL/opencl.hpp>

namespace fairlane::queues::opencl {
namespace {

using Words = std::vector<std::uint32_t>;
using ::testing::ElementsAre;

// Each kernel is (channel, data, count). None needs its work-groups to run side by side, as OpenCL allows.
constexpr std::string_view kernels = R"CL(
// Runs data[i] as an operation and replaces it with outcome * 1000 + value, or with the lead.
__kernel void script(__global void* buffer, __global uint* data, uint count) {
  fairlane_channel channel = buffer;
  for (uint i = 0; i < count; ++i) {
    uint value = 0, result = 0;
    switch (data[i]) {
      case 'P': result = 1000 * fairlane_push(channel, i); break;
      case 'p': result = 1000 * fairlane_try_push(channel, i); break;
      case 'G': result = 1000 * fairlane_pop(channel, &value); break;
      case 'g': result = 1000 * fairlane_try_pop(channel, &value); break;
      case 'n': result = fairlane_lead(channel); break;
      case 'd': fairlane_close_drain(channel); break;
      case 'a': fairlane_close_abandon(channel); break;
    }
    data[i] = result + value;
  }
}

// A pop follows the work-item's own push, so it waits only for work-items that are running.
__kernel void pairs(__global void* buffer, __global uint* data, uint count) {
  fairlane_channel channel = buffer;
  const uint first = get_global_id(0) * count;
  for (uint i = first; i < first + count; ++i) {
    uint value = UINT_MAX;
    if (i % 2) fairlane_push(channel, i); else while (fairlane_try_push(channel, i) != FAIRLANE_DONE) {}
    if (i % 3) fairlane_pop(channel, &value); else while (fairlane_try_pop(channel, &value) != FAIRLANE_DONE) {}
    data[i] = value;
  }
}

// The first work-item to start pushes and closes. The others wait for elements, and count each in data.
__kernel void drain(__global void* buffer, __global uint* data, uint count) {
  fairlane_channel channel = buffer;
  if (atomic_inc(&data[count]) == 0) {
    for (uint i = 0; i < count; ++i) fairlane_push(channel, i);
    fairlane_close_drain(channel);
  }
  for (uint value; fairlane_pop(channel, &value) == FAIRLANE_DONE;) atomic_inc(&data[value]);
}
)CL";

constexpr std::uint32_t answer(Outcome outcome) { return 1000 * static_cast<std::uint32_t>(outcome); }
constexpr std::uint32_t full = answer(Outcome::full), empty = answer(Outcome::empty),
                        closed = answer(Outcome::closed);

class Device {
 public:
  explicit Device(const std::string& channel_source) : program_(channel_source + std::string(kernels)) {
    try {
      program_.build("-cl-std=CL1.2 -Werror");
    } catch (const cl::BuildError& error) {
      throw std::runtime_error(error.getBuildLog().at(0).second);
    }
  }

  Words run(const char* kernel, Capacity capacity, Words data, std::uint32_t count,
            std::size_t groups) const {
    Words channel = empty_ticket_channel(capacity);
    const cl::Buffer channel_buffer(channel.begin(), channel.end(), false);
    const cl::Buffer data_buffer(data.begin(), data.end(), false);
    cl::KernelFunctor<cl::Buffer, cl::Buffer, cl_uint>(program_, kernel)(
        cl::EnqueueArgs(cl::NDRange(groups), cl::NDRange(1)), channel_buffer, data_buffer, count);
    cl::copy(data_buffer, data.begin(), data.end());
    return data;
  }

  Words script(Capacity capacity, std::string_view steps) const {
    return run("script", capacity, Words(steps.begin(), steps.end()),
               static_cast<std::uint32_t>(steps.size()), 1);
  }

 private:
  cl::Program program_;
};

const Device& device() {
  static const Device built{std::string(ticket_channel_source)};
  return built;
}

TEST(OpenClTicketChannel, IsFirstInFirstOutAcrossTheRollover) {
  EXPECT_THAT(device().script({2}, "gPppnGpgGgn"), ElementsAre(empty, 0, 0, full, 2, 1, 0, 2, 6, empty, 0));
  EXPECT_THAT(device().script({1}, "ppgPG"), ElementsAre(0, full, 0, 0, 3));
}

TEST(OpenClTicketChannel, OneCloseDrainsAndTheOtherAbandons) {
  EXPECT_THAT(device().script({4}, "nPpdPpnGgGgn"),
              ElementsAre(0, 0, 0, 0, closed, closed, 2, 1, 2, closed, closed, 0));
  EXPECT_THAT(device().script({4}, "PaPpGg"), ElementsAre(0, 0, closed, closed, closed, closed));
}

TEST(OpenClTicketChannel, WorkGroupsGetEachElementOnceAndInItsProducersOrder) {
  constexpr std::uint32_t groups = 8, each = 5000;
  for (const std::size_t capacity : {2, 64}) {
    Words popped = device().run("pairs", {capacity}, Words(groups * each), each, groups);
    std::map<std::pair<std::uint32_t, std::uint32_t>, std::uint32_t> next_from;
    for (std::uint32_t i = 0; i < popped.size(); ++i) {
      std::uint32_t& lowest = next_from[{i / each, popped[i] / each}];
      ASSERT_GE(popped[i], lowest);
      lowest = popped[i] + 1;
    }
    Words pushed(popped.size());
    std::iota(pushed.begin(), pushed.end(), 0);
    std::sort(popped.begin(), popped.end());
    EXPECT_EQ(popped, pushed);
  }
}

TEST(OpenClTicketChannel, DrainingCloseReleasesWaitingPopsAfterTheLastElement) {
  constexpr std::uint32_t count = 1 << 16;
  const Words times_popped = device().run("drain", {count}, Words(count + 1), count, 4);
  EXPECT_EQ(std::count(times_popped.begin(), times_popped.begin() + count, 1), count);
}

TEST(OpenClTicketChannel, TheListingsMissingPlusOneIsCaught) {
  std::string planted(ticket_channel_source);
  const std::string_view right = "->turn) != ticket + 1)";
  planted.replace(planted.find(right), right.size(), "->turn) != ticket)");
  EXPECT_NE(Device(planted).script({2}, "gpg"), device().script({2}, "gpg"));
}

TEST(OpenClTicketChannel, CapacityMustBeAPowerOfTwo) {
  EXPECT_THROW(empty_ticket_channel({0}), std::invalid_argument);
  EXPECT_THROW(empty_ticket_channel({3}), std::invalid_argument);
}

}  // namespace
}  // namespace fairlane::queues::opencl
