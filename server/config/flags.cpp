#include "server/config/flags.hpp"

#include <fmt/core.h>

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>

#include "common/text.hpp"
#include "common/usage/from_cli11.hpp"
#include "server/config/spelling.hpp"

namespace fairlane::config {
namespace {

struct Verb {
  const char* name;
  Action action;
  const char* help;
};

constexpr auto verbs = std::to_array<Verb>({
    {"token", Action::make_token, "Print a new token for a client, and its hash for the access file"},
    {"probe", Action::probe, "Exit with 0 if the broker with these settings is ready, and with 1 if not"},
    {"check", Action::check,
     "Report damage in a data directory that no broker is using; exits with 0 if sound, 1 if damaged, 2 if "
     "unknown"},
    {"repair", Action::repair, "Make its damaged queues sound, say what is lost and keep the originals"},
    {"completion", Action::print_text, "Print the completion script for bash, zsh or fish"},
    {"manual", Action::print_text, "Print the man page"},
});

constexpr const char* footer =
    "Each setting is also a variable and a key in the file: --max-queues, FAIRLANE_MAX_QUEUES, max_queues.\n"
    "A flag beats a variable, which beats the file. Write a SIZE as 4096 or 64MiB, a DURATION as 250ms or "
    "30s.";

// A missing value arrives as empty text, which the setting then refuses. Were the value required, CLI11 would
// take the next flag for it.
CLI::Option* add_option(CLI::App& app, const std::string& flag,
                        const std::function<void(const std::string&)>& take) {
  return app.add_option_function<std::string>(flag, take)->expected(0, 1)->trigger_on_parse();
}

void add_setting(CLI::App& app, const Setting& setting, std::vector<Assignment>& assignments) {
  const std::string flag = flag_name(setting.key);
  const auto assign = [&assignments, &setting, flag](const std::string& text) {
    assignments.push_back({&setting, text, flag});
  };
  CLI::Option* option = add_option(app, flag, assign);
  const std::string usual = setting.value.show(Settings{});
  option->group("Settings")
      ->option_text(setting.value.placeholder)
      ->description(usual.empty() ? setting.help : fmt::format("{} [{}]", setting.help, usual));
  if (setting.value.is_switch) {
    option->default_str("true");
    app.add_flag_callback(
           flag_name("no_" + setting.key), [assign] { assign("false"); }, "The same as " + flag + "=false")
        ->disable_flag_override()
        ->trigger_on_parse()
        ->group("Settings");
  }
}

absl::Status unexpected(const std::string& argument) {
  if (!argument.starts_with('-')) {
    return absl::InvalidArgumentError(
        fmt::format("unexpected argument {}; fairlaned takes flags, and one command such as check, repair or "
                    "token; see --help",
                    quote(argument)));
  }
  const std::string flag = argument.substr(0, argument.find('='));
  const std::string name = flag.substr(std::min(flag.find_first_not_of('-'), flag.size()));
  return absl::InvalidArgumentError(fmt::format(
      "unknown flag {}; the nearest is {}", quote(flag),
      flag_name(nearest_key(name, {"check_config", "config", "help", "print_topology", "version"}).key)));
}

usage::Command usage_of(const CLI::App& app) {
  usage::Command program = usage::describe(app);
  program.footer = footer;
  for (const Verb& verb : verbs) {
    usage::Command& command = program.commands.emplace_back(usage::Command{verb.name, verb.help});
    if (verb.action != Action::print_text && verb.action != Action::make_token) command.flags = program.flags;
    if (command.name == "completion") command.arguments = {{"SHELL", usage::shells, "bash, zsh or fish"}};
  }
  return program;
}

}  // namespace

absl::StatusOr<Flags> read_flags(int argc, const char* const* argv) {
  Flags flags;
  CLI::App app(
      "The Fairlane message broker. It serves until SIGTERM or SIGINT; SIGHUP reloads the access and TLS "
      "files.",
      "fairlaned");
  std::string commands = "Commands:\n";
  for (const Verb& verb : verbs) commands += fmt::format("  {:12}{}\n", verb.name, verb.help);
  app.footer(commands + "\n" + footer)->allow_extras();
  app.get_formatter()->column_width(36);
  app.set_version_flag("--version", "fairlaned " FAIRLANE_VERSION, "Print the version and exit");
  app.add_flag_callback(
      "--print-topology", [&] { flags.action = Action::print_topology; },
      "Print where threads and memory would be placed, and exit");
  app.add_flag_callback(
      "--check-config", [&] { flags.action = Action::check_config; },
      "Check the settings and the files that they name, and exit");
  add_option(app, "--config", [&](const std::string& path) { flags.config_file = path; })
      ->description("Read settings from this TOML file; also FAIRLANE_CONFIG")
      ->option_text("FILE");
  for (const Setting& setting : all_settings()) add_setting(app, setting, flags.assignments);

  try {
    if (argc > 1) app.parse(argc, argv);
  } catch (const CLI::CallForHelp&) {
    return Flags{.text = app.help()};
  } catch (const CLI::CallForVersion& version) {
    return Flags{.text = version.what() + std::string("\n")};
  } catch (const CLI::ParseError& error) {
    return absl::InvalidArgumentError(printable(error.what()) + "; see --help");
  }

  std::vector<std::string> words = app.remaining();
  std::erase(words, "--");
  if (words.empty()) return flags;
  const auto* verb = std::ranges::find(verbs, words.front(), &Verb::name);
  if (verb == verbs.end() || flags.action != Action::serve) return unexpected(words.front());
  if (words.front() == "completion") {
    if (auto script = usage::completion(usage_of(app), words.size() == 2 ? words[1] : ""))
      return Flags{.text = *script};
    return absl::InvalidArgumentError("completion takes one of bash, zsh and fish");
  }
  if (words.size() > 1) return unexpected(words[1]);
  if (words.front() == "manual") return Flags{.text = usage::manual(usage_of(app), 1, "fairlane(1)")};
  flags.action = verb->action;
  return flags;
}

}  // namespace fairlane::config
