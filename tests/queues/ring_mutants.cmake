# A mutant is a copy of a public header with one planted bug, in the namespace fairlane::queues::NAME. So the
# tests catch bugs in the real code, which carries no switches for them. "ring_mutants.hpp" includes them all.
set(ring_mutants_dir ${CMAKE_CURRENT_BINARY_DIR}/ring_mutants)
set(ring_mutants_includes "#pragma once\n")

function(ring_mutant name header right wrong)
  set(path ${PROJECT_SOURCE_DIR}/queues/include/fairlane/queues/${header})
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${path})
  file(READ ${path} text)
  string(FIND "${text}" "${right}" found)
  string(REPLACE "${right}" "${wrong}" text "${text}")
  string(REPLACE "namespace fairlane::queues" "namespace fairlane::queues::${name}" text "${text}")
  if(found EQUAL -1)
    string(APPEND text "#error ring_mutants.cmake: ${header} no longer has the code that ${name} changes\n")
  endif()
  file(CONFIGURE OUTPUT ${ring_mutants_dir}/${name}.hpp CONTENT "@text@" @ONLY)
  set(ring_mutants_includes "${ring_mutants_includes}#include \"${name}.hpp\"\n" PARENT_SCOPE)
endfunction()

ring_mutant(no_plus_one ticket_channel.hpp
  "!has_reached(ticket, pop_turn(ticket))" "!has_reached(ticket, push_turn(ticket))")
ring_mutant(busy_is_full ticket_channel.hpp
  "static_cast<std::int64_t>(capacity_);" "-static_cast<std::int64_t>(capacity_);")
ring_mutant(busy_is_empty ticket_channel.hpp "tickets_between(ticket, tail) <= 0" "true")
ring_mutant(turns_outlast_tickets ticket_channel.hpp
  "((word - turn) & turn_mask_) <= turn_mask_ / 2" "word - turn <= ~Word{0} / 2")
ring_mutant(close_wakes_nobody ticket_channel.hpp "P::unpark_all(slots_[i].word)" "{}")
ring_mutant(drain_cuts_off ticket_channel.hpp "tickets_between(ticket, end_.load()) <= 0" "tickets_between(ticket, end_.load()) <= 1")

ring_mutant(place_reused_early hybrid_queue.hpp
  "places_[last_place_].occupied.load(std::memory_order_acquire)" "false")
ring_mutant(unlock_wakes_nobody hybrid_queue.hpp "P::unpark_all(lock_)" "{}")

ring_mutant(end_not_held spin_queue.hpp "position | held" "position")

ring_mutant(no_second_look waiting.hpp "if (attempt()) return;" "")
ring_mutant(close_overtakes_push waiting.hpp "seats_[i].pushing.load() != 0" "false")

file(CONFIGURE OUTPUT ${ring_mutants_dir}/ring_mutants.hpp CONTENT "@ring_mutants_includes@" @ONLY)
