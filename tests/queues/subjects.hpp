// A line in one of these lists puts a queue through the whole suite. Each is compiled by itself.
#pragma once

#include <vector>

#include "tests/queues/harness/subject.hpp"

namespace fairlane::queues::harness {

std::vector<Subject> helper_subjects();
std::vector<Subject> linked_subjects();
std::vector<Subject> ring_subjects();

}  // namespace fairlane::queues::harness
