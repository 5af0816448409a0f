// The ticket channel for OpenCL kernels: many producers, many consumers, fixed capacity, can be closed. After
// Scogland and Feng. This header needs no OpenCL itself. It gives the device code, in OpenCL C 1.2, to put
// before a program's own, and the words with which to fill the channel's buffer.
//
//   fairlane_outcome fairlane_push(fairlane_channel, uint value)       waits for room
//   fairlane_outcome fairlane_pop(fairlane_channel, uint* value)       waits for an element
//   fairlane_outcome fairlane_try_push(fairlane_channel, uint value)   never waits
//   fairlane_outcome fairlane_try_pop(fairlane_channel, uint* value)   never waits
//   int fairlane_lead(fairlane_channel)                                pushes less pops, those that wait
//   included void fairlane_close_drain(fairlane_channel), fairlane_close_abandon(fairlane_channel)
//
// Consistency  As TicketChannel: linearizable, and `busy` is neither full nor empty. Elements are 32-bit
//              words. All work-items must be on one device. OpenCL 1.2 promises only that atomic operations
//              are coherent between work-groups, so data that an element points to needs them too.
// Progress     Blocking, and a wait spins: a device cannot park. OpenCL does not promise that work-items run
//              side by side. So wait in at most one work-item of a work-group, and only for work-groups that
//              have started. The try functions are safe anywhere.
// Memory       One buffer: 384 bytes, and 8 for each unit of capacity.
// Limit        Tickets roll over. A work-item must not stall in a try function for 2^30 operations of others.
#pragma once

#include <bit>
#include <cstddef>
#include <cstdint>
#include <stdexcept>
#include <string>
#include <string_view>
#include <vector>

#include <fairlane/queues/queue.hpp>

namespace fairlane::queues::opencl {

// What the device functions return: FAIRLANE_DONE, FAIRLANE_FULL and so on.
enum class Outcome : std::uint32_t { done, full, empty, busy, closed };

inline constexpr std::string_view ticket_channel_source = R"CL(
typedef enum { FAIRLANE_DONE, FAIRLANE_FULL, FAIRLANE_EMPTY, FAIRLANE_BUSY, FAIRLANE_CLOSED } fairlane_outcome;

// Tickets are even, and the low bit of the tail seals it. A slot's turn is the ticket whose push may go ahead,
// or that ticket + 1 for its pop.
typedef struct { uint turn, value; } fairlane_slot;
typedef volatile __global struct {
  uint head, after_head[31];
  uint tail, after_tail[31];
  uint capacity, draining, abandoned, end, after_end[28];
  fairlane_slot slots[1];
}* fairlane_channel;

uint fairlane_load_(volatile __global uint* word) {
  const uint value = atomic_add(word, 0);
  mem_fence(CLK_GLOBAL_MEM_FENCE);
  return value;
}

void fairlane_store_(volatile __global uint* word, uint value) {
  mem_fence(CLK_GLOBAL_MEM_FENCE);
  atomic_xchg(word, value);
}

volatile __global fairlane_slot* fairlane_slot_(fairlane_channel channel, uint ticket) {
  return channel->slots + ((ticket >> 1) & (channel->capacity - 1));
}

// Whether a close means that the push with this ticket will never be popped.
bool fairlane_cut_off_(fairlane_channel channel, uint ticket) {
  return fairlane_load_(&channel->abandoned) ||
         (fairlane_load_(&channel->draining) && as_int(fairlane_load_(&channel->end) - ticket) <= 0);
}

bool fairlane_refuses_(fairlane_channel channel) {
  return fairlane_load_(&channel->abandoned) || fairlane_load_(&channel->draining);
}

bool fairlane_await_(fairlane_channel channel, uint ticket, uint turn) {
  while (fairlane_load_(&fairlane_slot_(channel, ticket)->turn) != turn) {
    if (fairlane_cut_off_(channel, ticket)) return false;
  }
  return true;
}

fairlane_outcome fairlane_put_(fairlane_channel channel, uint ticket, uint value) {
  fairlane_store_(&fairlane_slot_(channel, ticket)->value, value);
  fairlane_store_(&fairlane_slot_(channel, ticket)->turn, ticket + 1);
  return FAIRLANE_DONE;
}

fairlane_outcome fairlane_take_(fairlane_channel channel, uint ticket, uint* value) {
  *value = fairlane_load_(&fairlane_slot_(channel, ticket)->value);
  fairlane_store_(&fairlane_slot_(channel, ticket)->turn, ticket + 2 * channel->capacity);
  return FAIRLANE_DONE;
}

fairlane_outcome fairlane_push(fairlane_channel channel, uint value) {
  if (fairlane_refuses_(channel)) return FAIRLANE_CLOSED;
  const uint ticket = atomic_add(&channel->tail, 2);
  if ((ticket & 1) || !fairlane_await_(channel, ticket, ticket)) return FAIRLANE_CLOSED;
  return fairlane_put_(channel, ticket, value);
}

fairlane_outcome fairlane_pop(fairlane_channel channel, uint* value) {
  if (fairlane_cut_off_(channel, fairlane_load_(&channel->head))) return FAIRLANE_CLOSED;
  const uint ticket = atomic_add(&channel->head, 2);
  if (!fairlane_await_(channel, ticket, ticket + 1)) return FAIRLANE_CLOSED;
  return fairlane_take_(channel, ticket, value);
}

fairlane_outcome fairlane_try_push(fairlane_channel channel, uint value) {
  const uint ticket = fairlane_load_(&channel->tail);
  if ((ticket & 1) || fairlane_refuses_(channel)) return FAIRLANE_CLOSED;
  if (fairlane_load_(&fairlane_slot_(channel, ticket)->turn) != ticket) {
    const int stored = as_int(ticket - fairlane_load_(&channel->head)) / 2;
    return stored >= (int)channel->capacity ? FAIRLANE_FULL : FAIRLANE_BUSY;
  }
  if (atomic_cmpxchg(&channel->tail, ticket, ticket + 2) != ticket) return FAIRLANE_BUSY;
  return fairlane_put_(channel, ticket, value);
}

fairlane_outcome fairlane_try_pop(fairlane_channel channel, uint* value) {
  const uint ticket = fairlane_load_(&channel->head);
  if (fairlane_cut_off_(channel, ticket)) return FAIRLANE_CLOSED;
  if (fairlane_load_(&fairlane_slot_(channel, ticket)->turn) != ticket + 1) {
    const uint tail = fairlane_load_(&channel->tail);
    return !(tail & 1) && as_int(tail - ticket) <= 0 ? FAIRLANE_EMPTY : FAIRLANE_BUSY;
  }
  if (atomic_cmpxchg(&channel->head, ticket, ticket + 2) != ticket) return FAIRLANE_BUSY;
  return fairlane_take_(channel, ticket, value);
}

// The status, from two counters that are read one after the other. From 0 to the capacity it counts the
// elements; what is below counts waiting pops, and what is above waiting pushes.
int fairlane_lead(fairlane_channel channel) {
  const uint head = fairlane_load_(&channel->head);
  const uint tail = fairlane_load_(&channel->tail);
  if (!fairlane_load_(&channel->draining)) return as_int((tail & ~1u) - head) / 2;
  return max(as_int(fairlane_load_(&channel->end) - head) / 2, 0);
}

// Later pushes are refused, and pops go on until the channel is empty.
void fairlane_close_drain(fairlane_channel channel) {
  const uint end = atomic_or(&channel->tail, 1);
  if (end & 1) return;
  fairlane_store_(&channel->end, end);
  fairlane_store_(&channel->draining, 1);
}

// Every operation, waiting or later, is refused.
void fairlane_close_abandon(fairlane_channel channel) { fairlane_store_(&channel->abandoned, 1); }
)CL";

// The contents of an empty channel's buffer. The capacity must be a power of two, up to 2^28.
inline std::vector<std::uint32_t> empty_ticket_channel(Capacity capacity) {
  constexpr std::size_t head = 0, tail = 32, capacity_word = 64, slots = 96;
  if (!std::has_single_bit(capacity.elements) || capacity.elements > std::size_t{1} << 28) {
    throw std::invalid_argument("Capacity is " + std::to_string(capacity.elements) +
                                "; an OpenCL ticket channel needs a power of two, up to 2^28");
  }
  const auto size = static_cast<std::uint32_t>(capacity.elements);
  // Starting one lap short of the rollover makes it an everyday path.
  const std::uint32_t first_ticket = 0 - 2 * size;
  std::vector<std::uint32_t> words(slots + 2 * capacity.elements);
  words[head] = words[tail] = first_ticket;
  words[capacity_word] = size;
  for (std::uint32_t slot = 0; slot < size; ++slot) words[slots + 2 * slot] = first_ticket + 2 * slot;
  return words;
}

}  // namespace fairlane::queues::opencl
