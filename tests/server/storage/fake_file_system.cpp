#include "tests/server/storage/fake_file_system.hpp"

#include <array>
#include <cerrno>
#include <filesystem>
#include <utility>

namespace fairlane::testing {

using storage::Error;

class FakeFileSystem::OpenFile final : public storage::File {
 public:
  OpenFile(FileSystem& in, Node& node, std::string path)
      : files_(static_cast<FakeFileSystem&>(in)), node_(node), path_(std::move(path)) {}

  std::uint64_t size() override { return node_.bytes.size(); }

  std::size_t read(std::uint64_t offset, std::span<char> into) override {
    if (files_.fails()) throw Error::from_errno(EIO, "read", path_);
    return offset > size() ? 0 : node_.bytes.copy(into.data(), into.size(), offset);
  }

  void write(std::uint64_t offset, std::string_view bytes) override {
    int error = files_.begin_change() ? EIO : 0;
    if (error != 0) bytes = bytes.substr(0, files_.random_() % (bytes.size() + 1));
    if (const std::uint64_t most = size() + files_.space("").free; offset + bytes.size() > most) {
      bytes = bytes.substr(0, most - std::min(most, offset));
      error = ENOSPC;
    }
    if (!bytes.empty()) {
      resize(node_, std::max(size(), offset + bytes.size()));
      node_.bytes.replace(offset, bytes.size(), bytes);
      for (std::size_t at = offset / sector_bytes; at * sector_bytes < offset + bytes.size(); ++at)
        node_.unsynced_sectors.insert(at);
    }
    if (error != 0) throw Error::from_errno(error, "write", path_);
  }

  void truncate(std::uint64_t size) override {
    files_.change_or_fail(path_);
    resize(node_, size);
  }

  // As on Linux, a failed sync leaves its sectors readable and marked as clean.
  void sync() override {
    if (files_.begin_change()) {
      files_.write_back(node_, 0.5);
      throw Error::from_errno(files_.chance(0.5) ? EIO : ENOSPC, "sync", path_);
    }
    if (files_.ignores_file_syncs) return;
    files_.write_back(node_, 1);
    node_.synced_bytes.resize(size());
  }

 private:
  FakeFileSystem& files_;
  Node& node_;
  const std::string path_;
};

FakeFileSystem::FakeFileSystem(std::uint64_t seed) : random_(seed) { nodes_[0].directory = true; }

std::unique_ptr<FakeFileSystem> FakeFileSystem::after_kill() const {
  auto copy = std::make_unique<FakeFileSystem>();
  copy->random_ = random_;
  copy->capacity = capacity;
  copy->ignores_file_syncs = ignores_file_syncs;
  copy->ignores_directory_syncs = ignores_directory_syncs;
  for (std::vector<NodeId> todo{0}; !todo.empty();) {
    const NodeId id = todo.back();
    todo.pop_back();
    const Node& node = copy->nodes_[id] = nodes_.at(id);
    for (const Entries* entries : {&node.entries, &node.synced_entries}) {
      for (const auto& entry : *entries) todo.push_back(entry.second);
    }
    for (const Move& move : node.unsynced_moves) todo.push_back(move.node);
    std::erase_if(todo, [&](NodeId next) { return next != 0 && copy->nodes_.contains(next); });
  }
  return copy;
}

std::unique_ptr<FakeFileSystem> FakeFileSystem::after_power_cut() {
  random_.discard(1);
  std::unique_ptr<FakeFileSystem> copy = after_kill();
  const double share = std::to_array({0.0, 0.5, 0.5, 0.9, 1.0})[random_() % 5];
  for (auto& [id, node] : copy->nodes_) {
    for (const Move& move : std::exchange(node.unsynced_moves, {})) {
      if (copy->chance(0.5)) move.apply(node.synced_entries);
    }
    node.entries = node.synced_entries;

    const auto [shorter, longer] = std::minmax({node.bytes.size(), node.synced_bytes.size()});
    const std::size_t size =
        std::to_array({shorter, longer, longer, shorter + random_() % (longer - shorter + 1)})[random_() % 4];
    // Where the file has grown and its data has not arrived, there is whatever the disk held before.
    const bool garbage = copy->chance(0.5);
    while (node.synced_bytes.size() < longer) node.synced_bytes += static_cast<char>(garbage ? random_() : 0);
    copy->write_back(node, share);
    node.synced_bytes.resize(size);
    node.bytes = node.synced_bytes;
  }
  return copy;
}

void FakeFileSystem::write_back(Node& file, double share) {
  for (const std::size_t sector : std::exchange(file.unsynced_sectors, {})) {
    const std::size_t start = sector * sector_bytes;
    if (start >= file.bytes.size() || (share < 1 && !chance(share))) continue;
    const std::size_t length = std::min(sector_bytes, file.bytes.size() - start);
    file.synced_bytes.resize(std::max(file.synced_bytes.size(), start + length));
    file.synced_bytes.replace(start, length, file.bytes, start, length);
  }
}

void FakeFileSystem::resize(Node& file, std::uint64_t size) {
  for (std::size_t at = file.bytes.size(); at < size; at += sector_bytes - at % sector_bytes)
    file.unsynced_sectors.insert(at / sector_bytes);
  file.bytes.resize(size);
}

void FakeFileSystem::Move::apply(Entries& to_entries) const {
  if (const auto found = to_entries.find(from); found != to_entries.end() && found->second == node)
    to_entries.erase(found);
  if (!to.empty()) to_entries[to] = node;
}

void FakeFileSystem::record(Node& directory, Move move) {
  move.apply(directory.entries);
  directory.unsynced_moves.push_back(std::move(move));
}

bool FakeFileSystem::begin_change() {
  if (before_change) before_change();
  return fails();
}

void FakeFileSystem::change_or_fail(const std::string& path) {
  if (begin_change()) throw Error::from_errno(EIO, "change", path);
}

std::optional<FakeFileSystem::NodeId> FakeFileSystem::find(const std::string& path) const {
  NodeId id = 0;
  for (const auto& part : std::filesystem::path(path).lexically_normal().relative_path()) {
    if (part.empty() || part == ".") continue;
    const Entries& entries = nodes_.at(id).entries;
    const auto found = entries.find(part);
    if (found == entries.end()) return std::nullopt;
    id = found->second;
  }
  return id;
}

FakeFileSystem::Node& FakeFileSystem::existing(const std::string& path) {
  const std::optional<NodeId> id = find(path);
  if (!id) throw Error::from_errno(ENOENT, "find", path);
  return nodes_.at(*id);
}

FakeFileSystem::Place FakeFileSystem::place_of(const std::string& path) {
  const std::size_t slash = path.rfind('/');
  return {existing(path.substr(0, slash)), path.substr(slash + 1)};
}

FakeFileSystem::NodeId FakeFileSystem::create(const std::string& path, bool directory) {
  const Place place = place_of(path);
  const NodeId id = nodes_.rbegin()->first + 1;
  nodes_[id].directory = directory;
  record(place.directory, {"", place.name, id});
  return id;
}

std::unique_ptr<storage::File> FakeFileSystem::open(const std::string& path, Mode mode) {
  if (mode == Mode::create_or_empty) {
    change_or_fail(path);
    if (!find(path)) create(path, false);
    resize(existing(path), 0);
  } else if (fails()) {
    throw Error::from_errno(EMFILE, "open", path);
  }
  return std::make_unique<OpenFile>(*this, existing(path), path);
}

std::vector<std::string> FakeFileSystem::list(const std::string& directory) {
  std::vector<std::string> names;
  for (const auto& entry : existing(directory).entries) names.push_back(entry.first);
  return names;
}

bool FakeFileSystem::is_directory(const std::string& path) { return find(path) && existing(path).directory; }

void FakeFileSystem::make_directory(const std::string& path) {
  change_or_fail(path);
  if (find(path)) throw Error::from_errno(EEXIST, "create", path);
  create(path, true);
}

void FakeFileSystem::rename(const std::string& from, const std::string& to) {
  change_or_fail(to);
  existing(from);
  if (find(to) && !existing(to).entries.empty()) throw Error::from_errno(ENOTEMPTY, "rename to", to);
  record(place_of(from).directory, {place_of(from).name, place_of(to).name, *find(from)});
}

void FakeFileSystem::remove(const std::string& path) {
  if (!find(path)) return;
  change_or_fail(path);
  if (!existing(path).entries.empty()) throw Error::from_errno(ENOTEMPTY, "remove", path);
  record(place_of(path).directory, {place_of(path).name, "", *find(path)});
}

void FakeFileSystem::sync_directory(const std::string& path) {
  // Directory syncs are rare, so they are made to fail more often.
  if (begin_change() || (failure_rate > 0 && chance(5 * failure_rate)))
    throw Error::from_errno(EIO, "sync", path);
  if (ignores_directory_syncs) return;
  Node& directory = existing(path);
  directory.synced_entries = directory.entries;
  directory.unsynced_moves.clear();
}

storage::FileSystem::Space FakeFileSystem::space(const std::string&) {
  return {capacity, capacity - std::min(capacity, used_bytes())};
}

void FakeFileSystem::hold_space(const std::string& path, std::uint64_t bytes) {
  open(path, Mode::create_or_empty);
  existing(path).held_bytes = bytes;
}

std::shared_ptr<void> FakeFileSystem::lock_directory(const std::string& path) {
  return lock_file(path, Mode::read);
}

std::shared_ptr<void> FakeFileSystem::lock_file(const std::string& path, Mode mode) {
  if (mode != Mode::read && !find(path)) open(path, Mode::create_or_empty);
  existing(path);
  if (!locks_[path].expired()) return nullptr;
  const auto held = std::make_shared<int>();
  locks_[path] = held;
  return held;
}

void FakeFileSystem::visit_files(NodeId node, const std::string& path,
                                 const std::function<void(const std::string&, const Node&)>& visit) const {
  if (!nodes_.at(node).directory) return visit(path, nodes_.at(node));
  for (const auto& [name, child] : nodes_.at(node).entries)
    visit_files(child, std::string(path).append("/").append(name), visit);
}

std::map<std::string, std::string> FakeFileSystem::contents() const {
  std::map<std::string, std::string> files;
  visit_files(0, "", [&](const std::string& path, const Node& file) { files[path] = file.bytes; });
  return files;
}

std::uint64_t FakeFileSystem::used_bytes() const {
  std::uint64_t used = 0;
  visit_files(0, "",
              [&](const std::string&, const Node& file) { used += file.bytes.size() + file.held_bytes; });
  return used;
}

void FakeFileSystem::overwrite(const std::string& path, const std::string& bytes) {
  Node& file = existing(path);
  file.bytes = file.synced_bytes = bytes;
  file.unsynced_sectors.clear();
}

}  // namespace fairlane::testing
