#include "tests/queues/subjects.hpp"

namespace fairlane::queues::harness {

std::vector<Subject> linked_subjects() { return {}; }

}  // namespace fairlane::queues::harness
