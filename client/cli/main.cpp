#include <absl/synchronization/mutex.h>
#include <fmt/format.h>
#include <unistd.h>
#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>

#include <csignal>
#include <cstdlib>
#include <cstring>

#include "client/cli/base/commands.hpp"
#include "client/cli/base/names.hpp"
#include "client/cli/bench/bench.hpp"
#include "client/cli/flags/flags.hpp"
#include "client/cli/flags/security_flags.hpp"
#include "client/cli/flags/suggestion.hpp"
#include "common/text.hpp"
#include "common/units.hpp"
#include "common/usage/from_cli11.hpp"

namespace fairlane::cli {
namespace {

using namespace std::chrono_literals;

constexpr const char* footer = R"(Examples:
  fairlane publish events --source link-1 < events.log
  fairlane consume events --count 10
  fairlane queue list
  fairlane sources events
  fairlane top

Exit codes: 0 done, 1 failed, 2 bad usage or input, 3 broker unreachable, 4 no such queue or group,
5 refused by the broker, 6 TLS, certificate or token not accepted, 7 a right is missing,
130 or 143 interrupted.)";

// A flag that takes one value. `read` sees each occurrence in turn.
CLI::Option* add_flag_value(CLI::App& command, const std::string& name, const std::string& type,
                            const std::string& help, const std::function<void(const std::string&)>& read) {
  const auto read_all = [name, read](const CLI::results_t& values) {
    try {
      for (const std::string& value : values) read(value);
    } catch (const BadValue& bad) {
      throw CLI::ValidationError(name, bad.why);
    }
    return true;
  };
  return command.add_option(name, read_all, help)
      ->type_name(type)
      ->multi_option_policy(CLI::MultiOptionPolicy::TakeAll);
}

CLI::Option* add_text(CLI::App& command, const std::string& name, const std::string& type,
                      const std::string& help, std::string& text) {
  return add_flag_value(command, name, type, help, [&text](const std::string& value) { text = value; });
}

CLI::Option* add_flag(CLI::App& command, const Flag& flag) {
  const bool positional = !flag.name.starts_with('-');
  CLI::Option* option = nullptr;
  if (!positional && flag.type.empty()) {
    option = command.add_flag_callback(
        flag.name, [read = flag.read] { read({}); }, flag.help);
  } else {
    option = add_flag_value(command, flag.name, positional ? "" : flag.type, flag.help, flag.read);
  }
  if (positional && flag.type.empty()) option->multi_option_policy(CLI::MultiOptionPolicy::Throw);
  if (positional && !flag.type.empty()) option->expected(1, -1)->allow_extra_args();
  if (flag.help.empty()) option->group("");
  return option->required(flag.required);
}

class CommandLine {
 public:
  CommandLine() {
    if (const char* server = std::getenv("FAIRLANE_SERVER"); server != nullptr && *server != '\0') {
      globals_.connection.server = server;
    }
    app_.set_version_flag("--version", "fairlane " FAIRLANE_VERSION);
    app_.require_subcommand(0, 1);
    add_globals(app_);
    add_publish();
    add_consume();
    add_work();
    add_commands(app_, message_commands());
    add_family("queue", "Create, update, list, show and delete queues", queue_commands());
    add_family("cluster", "Show the brokers of a cluster, move queues and retire brokers",
               cluster_commands());
    add_bench();
    add_usage();
    // Set last, or every subcommand would inherit it.
    app_.footer(footer);
  }

  Exit run(int argc, char** argv) {
    if (const std::string unknown = check_command(argc, argv); !unknown.empty())
      return fail(Exit::invalid, unknown);
    try {
      app_.parse(take_work_command(argc, argv), argv);
    } catch (const CLI::Success& shown) {
      app_.exit(shown);
      return Exit::ok;
    } catch (const CLI::ExtrasError&) {
      // CLI11's own text has them backwards.
      return fail(Exit::invalid, fmt::format("not expected: {}; see `{} --help`",
                                             fmt::join(app_.remaining(true), " "), path()));
    } catch (const CLI::ParseError& error) {
      return fail(Exit::invalid, fmt::format("{}; see `{} --help`", error.what(), path()));
    }
    if (!action_) {
      std::fputs(app_.help().c_str(), stderr);
      return Exit::invalid;
    }
    if (const Status invalid = security_.apply(globals_.connection); !invalid.ok()) return report(invalid);
    const Exit exit = action_();
    if (exit == Exit::ok && !notice_after_success_.empty()) print_notice(notice_after_success_);
    return exit;
  }

 private:
  // The place of the first word from `first` on that is not one of the flags of every command.
  int skip_globals(int first, int argc, char** argv) const {
    for (; first < argc && argv[first][0] == '-'; ++first) {
      const CLI::Option* const flag = app_.get_option_no_throw(argv[first]);
      if (flag != nullptr && flag->get_items_expected_max() > 0) ++first;
    }
    return first;
  }

  static std::vector<const CLI::App*> commands_of(const CLI::App& parent) {
    return parent.get_subcommands({});
  }

  static void list_commands(const CLI::App& parent, const std::string& path,
                            std::vector<std::string>& paths) {
    for (const CLI::App* command : commands_of(parent)) {
      paths.push_back(path + " " + command->get_name());
      list_commands(*command, path + " " + command->get_name(), paths);
    }
  }

  // The error if a word stands where a command must and is none; else empty.
  std::string check_command(int argc, char** argv) const {
    std::string path = "fairlane";
    int at = 0;
    for (const CLI::App* parent = &app_; !commands_of(*parent).empty();) {
      at = skip_globals(at + 1, argc, argv);
      // After a flag that is not known here, the word may be its value.
      if (at >= argc || (argv[at - 1][0] == '-' && app_.get_option_no_throw(argv[at - 1]) == nullptr &&
                         std::strchr(argv[at - 1], '=') == nullptr))
        break;
      const auto named =
          parent->get_subcommands([&](const CLI::App* command) { return command->check_name(argv[at]); });
      if (named.empty()) {
        std::vector<std::string> paths{"fairlaned check", "fairlaned repair", "fairlaned token"};
        list_commands(app_, "fairlane", paths);
        return unknown_command(path, argv[at], std::vector<std::string>(argv + at + 1, argv + argc), paths);
      }
      parent = named.front();
      path += " " + parent->get_name();
    }
    return {};
  }

  // A command that covers several clients has not been narrowed by --client, whatever it looks like.
  void note_client_flag(const CLI::App& command) {
    globals_.client_follows_command = command.count("--client") > 0;
    const auto given = [&](const char* name) {
      const CLI::Option* const flag = command.get_option_no_throw(name);
      return flag != nullptr && flag->count() > 0;
    };
    if (given("--of-client") || given("--all-clients")) return;
    const std::string& name = command.get_name();
    // Before the command's name, --client is usually a script's identity, so the notice is given only for
    // redrive, which moves messages.
    if (!globals_.client_follows_command && (name != "redrive" || app_.count("--client") == 0)) return;
    const bool has_filter = command.get_option_no_throw("--of-client") != nullptr;
    if (!has_filter && name != "consumers" && name != "top") return;
    notice_after_success_ = std::string("this covered every client, as --client only says who is calling") +
                            (has_filter ? "; the filter is --of-client" : "");
  }

  // What follows `work ... --` is kept from CLI11, which gives words such as "[a,b]" and "++" a meaning.
  // Returns how many words are left to parse.
  int take_work_command(int argc, char** argv) {
    const int first = skip_globals(1, argc, argv);
    if (first >= argc || std::string_view(argv[first]) != "work") return argc;
    char** const dashes = std::find(argv + first, argv + argc, std::string_view("--"));
    if (dashes != argv + argc) work_.command.assign(dashes + 1, argv + argc);
    return static_cast<int>(dashes - argv);
  }

  std::string path() const {
    std::string words = "fairlane";
    for (const CLI::App* command = &app_; !command->get_subcommands().empty();) {
      command = command->get_subcommands().front();
      words += " " + command->get_name();
    }
    return words;
  }

  // Every command has them as flags of its own, so that its --help lists them. CLI11 reads a parent's flags
  // before its subcommand's, so the later one wins.
  void add_globals(CLI::App& command) {
    const std::string group = "Options of every command";
    add_text(
        command, "--server", "HOST:PORT",
        "The broker, several with commas between, or unix:PATH; default $FAIRLANE_SERVER, or 127.0.0.1:7433",
        globals_.connection.server)
        ->group(group);
    add_text(command, "--client", "NAME",
             "Who is calling, and never a filter; default this machine's address", globals_.connection.client)
        ->group(group);
    add_flag_value(command, "--give-up-after", "DURATION",
                   "How long to try an unreachable or full broker; default 10s to publish or "
                   "consume, else 2s",
                   [this](const std::string& text) { give_up_after_ = checked(parse_duration(text)); })
        ->group(group);
    command
        .add_flag_callback(
            "--json", [this] { globals_.json = true; }, "Print JSON")
        ->group(group);
    for (const Flag& flag : security_.flags()) {
      add_flag(command, flag)->group(flag.help.empty() ? "" : "Security options of every command");
    }
  }

  CLI::App& add_command(CLI::App& parent, const std::string& name, const std::string& help,
                        std::chrono::milliseconds give_up_after, const std::function<Exit()>& action) {
    CLI::App& command = *parent.add_subcommand(name, help);
    add_globals(command);
    command.callback([this, &command, give_up_after, action] {
      note_client_flag(command);
      globals_.connection.give_up_after = give_up_after_.value_or(give_up_after);
      action_ = action;
    });
    return command;
  }

  static void add_queue_name(CLI::App& command, std::string& name) {
    command.add_option("QUEUE", name, "The queue's name")->required()->type_name("");
  }

  void add_publish() {
    CLI::App& command = add_command(app_, "publish", "Publish each line of the input as a message", 10s,
                                    [this] { return publish(globals_, publish_); });
    add_queue_name(command, publish_.queue);
    add_text(command, "--source", "NAME", "The ordered stream to add to; default a new one", publish_.source);
    add_text(command, "--file", "PATH", "Read this file; default standard input", publish_.file);
    add_flag_value(
        command, "--header", "NAME=VALUE", "Put this header on every message; may be repeated",
        [this](const std::string& text) { publish_.headers.push_back(read_pair(text, text.find('='))); });
    add_flag_value(command, "--delay", "DURATION", "Deliver each message only after this long, such as 5m",
                   [this](const std::string& text) { publish_.delay = checked(parse_duration(text)); });
    command.add_flag("--binary", publish_.binary, "Publish input that looks like UTF-16 or UTF-32 too");
  }

  void add_consume() {
    CLI::App& command = add_command(app_, "consume", "Write each payload as a line, then ack it", 10s,
                                    [this] { return consume(globals_, consume_); });
    add_queue_name(command, consume_.queue);
    add_text(command, "--group", "NAME", "The group to consume for; default \"default\"", consume_.group);
    add_flag_value(
        command, "--count", "N", "End after N messages; default never",
        [this](const std::string& text) { consume_.count = read_number<std::uint64_t>(text, 1, INT64_MAX); });
  }

  void add_work() {
    CLI::App& command = add_command(app_, "work", "Run a command for each message, and ack it on exit 0", 10s,
                                    [this] { return work(globals_, work_); });
    add_queue_name(command, work_.queue);
    add_text(command, "--group", "NAME", "The group to work for; default \"default\"", work_.group);
    add_flag_value(command, "--workers", "N", "Run up to N commands at once, each source in order; default 1",
                   [this](const std::string& text) { work_.workers = read_number(text, 1U, 4096U); });
    add_flag_value(
        command, "--count", "N", "End after N runs, failed ones included; default never",
        [this](const std::string& text) { work_.count = read_number<std::uint64_t>(text, 1, INT64_MAX); });
    command.footer(
        "The command follows `--` and gets the payload on standard input:\n"
        "  fairlane work jobs --workers 4 -- ./resize --width 200");
  }

  void add_commands(CLI::App& parent, const std::vector<Command>& commands) {
    for (const Command& command : commands) {
      CLI::App& added = add_command(parent, command.name, command.help, 2s,
                                    [this, run = command.run] { return run(globals_); });
      if (!command.alias.empty()) added.alias(command.alias);
      for (const Flag& flag : command.flags) add_flag(added, flag);
    }
  }

  void add_family(const std::string& name, const std::string& help, const std::vector<Command>& commands) {
    CLI::App& family = *app_.add_subcommand(name, help);
    add_globals(family);
    add_commands(family, commands);
  }

  void add_bench() {
    CLI::App& command = add_command(app_, "bench", "Measure messages a second, from publish to ack", 2s,
                                    [this] { return bench(globals_, load_); });
    add_flag_value(command, "--size", "BYTES", "Of each payload, such as 1KiB; default 100",
                   [this](const std::string& text) {
                     load_.message_bytes = checked(parse_size(text));
                     if (load_.message_bytes > 64U << 20) throw BadValue{"it must be at most 64 MiB"};
                   });
    add_flag_value(command, "--seconds", "N", "How long to publish; default 5",
                   [this](const std::string& text) {
                     load_.duration = std::chrono::duration<double>(read_number(text, 0.001, 1e6));
                   });
    add_flag_value(command, "--sources", "N", "Send each message to the next of N sources; default 1",
                   [this](const std::string& text) { load_.sources = read_number(text, 1U, 10'000'000U); });
    add_flag_value(command, "--storage", "memory|durable", "Default memory",
                   [this](const std::string& text) { load_.storage = read_choice(storage_names, text); });
  }

  void add_usage() {
    app_.add_subcommand("manual", "Print the man page")->callback([this] {
      action_ = [this] { return print(usage::manual(usage::describe(app_), 1, "fairlaned(1)")); };
    });
    CLI::App& completion = *app_.add_subcommand("completion", "Print the completion script for a shell");
    const auto choose = [this](const std::string& shell) {
      const auto script = usage::completion(usage::describe(app_), shell);
      if (!script) throw BadValue{quote(shell) + " is not one of bash, zsh, fish"};
      action_ = [script] { return print(*script); };
    };
    add_flag_value(completion, "SHELL", usage::shells, "bash, zsh or fish", choose)->required();
  }

  CLI::App app_{"Publishes to, consumes from and manages a Fairlane broker.", "fairlane"};
  std::function<Exit()> action_;
  // Printed after the command has succeeded.
  std::string notice_after_success_;
  Globals globals_;
  SecurityFlags security_;
  std::optional<std::chrono::milliseconds> give_up_after_;
  PublishOptions publish_;
  ConsumeOptions consume_;
  WorkOptions work_;
  Load load_;
};

}  // namespace
}  // namespace fairlane::cli

int main(int argc, char** argv) {
  using namespace fairlane::cli;
  // These become failed writes, after which the acks can still be sent.
  std::signal(SIGPIPE, SIG_IGN);
  std::signal(SIGXFSZ, SIG_IGN);
  // gRPC would log failures that are reported here in one line.
  setenv("GRPC_VERBOSITY", "NONE", 0);
  // Debian's Abseil looks for deadlocks by default, each time gRPC takes a mutex.
  absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
  try {
    return static_cast<int>(CommandLine().run(argc, argv));
  } catch (const std::exception& error) {
    return static_cast<int>(fail(Exit::failed, error.what()));
  }
}
