#include "tests/queues/subjects.hpp"

namespace fairlane::queues::harness {

std::vector<Subject> helper_subjects() { return {}; }

}  // namespace fairlane::queues::harness
