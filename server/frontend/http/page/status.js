// Polls the broker and keeps the page up to date. Names reach the page only as text nodes.
import { drawStack, drawWaits } from "./chart.js";
import { amount, counted, floodersOf, groupsOf, isStarved, sum, timeSpan, verdictOf } from "./model.js";

/** @typedef {import("./model.js").Client} Client */
/** @typedef {import("./model.js").Group} Group */
/** @typedef {import("./model.js").Status} Status */

const historySeconds = 120;
const listedQueues = 20;
const listedClients = 50;
const colours = 6;
const restColour = "var(--rest)";

/** @type {Status | undefined} */
let last;
/** @type {Group[]} */
let groups = [];
/** @type {Map<string, {time: number, clients: Client[]}[]>} Of the listed groups, by name. */
let histories = new Map();
/** @type {(string | undefined)[]} The clients of the shown group that have a colour. */
let coloured = [];
/** @type {keyof Client} */
let sortBy = "backlog";
let shownName = "";
let timer = 0;

/** @param {string} id */
const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @param {string} id */
const typedIn = (id) => /** @type {HTMLInputElement} */ (byId(id)).value.trim();
/** @type {<T extends {name: string}>(items: T[], id: string) => T[]} */
const matching = (items, id) =>
  items.filter(({ name }) => name.toLowerCase().includes(typedIn(id).toLowerCase()));

/** @type {(tag: string, ...children: (Node | string)[]) => HTMLElement} */
function element(tag, ...children) {
  const made = document.createElement(tag);
  made.append(...children);
  return made;
}

/** @type {(a: Group | Client, b: Group | Client) => number} */
const busiestFirst = (a, b) =>
  b.backlog - a.backlog || b.published - a.published || a.name.localeCompare(b.name);

// Without a choice it stays with one group for as long as that has traffic.
function shownGroup() {
  const shown = groups.find(({ name }) => name === shownName);
  const busy = shown && (shown.backlog > 0 || shown.published > 0);
  return groups.find(({ name }) => `#${name}` === location.hash) ?? (busy ? shown : groups[0]);
}

/** @param {Group} shown */
function drawQueues(shown) {
  const found = matching(groups, "find-queue");
  // Chosen by load and shown by name, in elements that stay, so that nothing moves under a click.
  const listed = found.slice(0, listedQueues).sort((a, b) => a.name.localeCompare(b.name));
  const list = byId("queues");
  while (list.children.length > listed.length) list.lastElementChild?.remove();
  while (list.children.length < listed.length)
    list.append(element("li", element("button", element("span"), element("span"))));
  list.querySelectorAll("button").forEach((button, i) => {
    const { name, backlog } = listed[i];
    button.children[0].textContent = button.title = name;
    button.children[1].textContent = amount(backlog);
    button.setAttribute("aria-current", String(listed[i] === shown));
    button.onclick = () => (location.hash = name);
  });
  const hidden = found.length - listed.length;
  byId("more-queues").textContent =
    hidden > 0 ? `and ${counted(hidden, "quieter one")}` : found.length ? "" : "No match";
}

/**
 * A client keeps its colour until another has twice its backlog and rate.
 * @param {Client[]} clients
 */
function assignColours(clients) {
  /** @param {Client} client */
  const weight = (client) =>
    (1 + client.backlog + client.published) * (coloured.includes(client.name) ? 2 : 1);
  const chosen = [...clients]
    .sort((a, b) => weight(b) - weight(a) || a.name.localeCompare(b.name))
    .slice(0, colours)
    .map(({ name }) => name);
  const newcomers = chosen.filter((name) => !coloured.includes(name));
  coloured = Array.from(
    { length: colours },
    (_, i) => chosen.find((name) => name === coloured[i]) ?? newcomers.shift(),
  );
}

/** @param {string} name */
const colourOf = (name) => (coloured.includes(name) ? `var(--c${coloured.indexOf(name)})` : restColour);

/** @param {Group} group */
function drawCharts(group) {
  const history = histories.get(group.name) ?? [{ time: 0, clients: group.clients }];
  const times = history.map(({ time }) => time);
  const parts = [...coloured.flatMap((name) => (name === undefined ? [] : [colourOf(name)])), restColour];
  /** @param {(clients: Client[]) => number} combine */
  const series = (combine) =>
    parts.map((colour) => ({
      colour,
      values: history.map(({ clients }) => combine(clients.filter(({ name }) => colourOf(name) === colour))),
    }));
  /** @param {Client[]} clients */
  const longestWait = (clients) =>
    clients.reduce((most, { wait }) => (wait > most || Number.isNaN(most) ? wait : most), NaN);
  drawStack(
    byId("rate-chart"),
    times,
    series((clients) => sum(clients, (c) => c.published)),
    amount,
  );
  drawStack(
    byId("backlog-chart"),
    times,
    series((clients) => sum(clients, (c) => c.backlog)),
    amount,
  );
  drawWaits(byId("wait-chart"), times, series(longestWait), timeSpan);
}

/** @type {(client: Client, floods: boolean) => HTMLElement} */
function rowOf(client, floods) {
  const [share, due] = [client.share, client.due].map((part) => `${(100 * part).toFixed(1)}%`);
  const bar = element("div");
  bar.className = "share";
  bar.style.setProperty("--share", share);
  bar.style.setProperty("--due", due);
  const states = [floods && "flooding", client.paused > 0 && "paused", isStarved(client) && "starved"];
  const state = element("span", states.filter(Boolean).join(", "));
  state.className = "bad";
  const figures = [client.published, client.acked, client.backlog].map(amount);
  const waits = [client.wait, client.oldest || NaN].map(timeSpan);
  const cells = [client.name, ...figures, ...waits, bar, `${share} / ${due}`, state].map((cell) =>
    element("td", cell),
  );
  cells[0].title = client.name;
  const row = element("tr", ...cells);
  row.style.setProperty("--colour", colourOf(client.name));
  return row;
}

/** @param {Group} group */
function drawClients(group) {
  const key = sortBy;
  // Those that wait for nothing but their consumer's ack would change places every second.
  /** @param {Client} client */
  const rank = (client) => (key === "backlog" ? client.backlog - client.inFlight : Number(client[key]) || 0);
  const found = matching(group.clients, "find-client");
  found.sort((a, b) => (key === "name" ? 0 : rank(b) - rank(a)) || a.name.localeCompare(b.name));
  const floods = floodersOf(group);
  byId("clients").replaceChildren(
    ...found.slice(0, listedClients).map((client) => rowOf(client, floods.has(client))),
  );
  const hidden = found.length - listedClients;
  byId("more-clients").textContent =
    hidden > 0
      ? `and ${hidden.toLocaleString("en")} more. In the charts, grey is all clients without a colour.`
      : "";
  for (const button of document.querySelectorAll("th button")) {
    if (button.getAttribute("data-sort") !== key) button.parentElement?.removeAttribute("aria-sort");
    else button.parentElement?.setAttribute("aria-sort", key === "name" ? "ascending" : "descending");
  }
}

function draw() {
  byId("main").hidden = groups.length === 0;
  byId("empty").hidden = !last || groups.length + last.damaged.length > 0;
  if (groups.length === 0) return;
  const group = shownGroup();
  if (group.name !== shownName) coloured = [];
  byId("title").textContent = byId("title").title = shownName = group.name;
  byId("verdict").textContent = verdictOf(group);
  const totals = {
    "Sent/s": amount(group.published),
    "Acked/s": amount(sum(group.clients, (client) => client.acked)),
    Backlog: amount(group.backlog),
    Clients: group.clients.length.toLocaleString("en"),
    Consumers: group.consumers.toLocaleString("en"),
    "Fairness index": group.fairness.toFixed(2),
  };
  byId("totals").replaceChildren(
    ...Object.entries(totals).map(([name, value]) =>
      element("div", element("dt", name), element("dd", value)),
    ),
  );
  assignColours(group.clients);
  drawQueues(group);
  drawCharts(group);
  drawClients(group);
}

/** @param {Status} status */
function take(status) {
  const continued = last !== undefined && last.uptime < status.uptime;
  groups = groupsOf(status, last).sort(busiestFirst);
  last = status;
  const kept = continued && groups.length > 0 ? [...groups.slice(0, listedQueues), shownGroup()] : [];
  histories = new Map(
    kept.map(({ name, clients }) => {
      const recent = histories.get(name)?.filter(({ time }) => time >= status.uptime - historySeconds) ?? [];
      return [name, [...recent, { time: status.uptime, clients }]];
    }),
  );
  byId("about").textContent = [
    status.version,
    `up ${timeSpan(status.uptime)}`,
    counted(status.connections, "connection"),
    `${amount(status.memory)}B in memory`,
    `${amount(status.freeDisk)}B of disk free`,
  ].join(" · ");
  const damaged = status.damaged.slice(0, 10).join(", ") + (status.damaged.length > 10 ? " and more" : "");
  tell(damaged && `Damaged, and refusing service until "fairlaned repair" has been run: ${damaged}`);
}

/** @param {string} trouble */
function tell(trouble) {
  if (byId("trouble").textContent !== trouble) byId("trouble").textContent = trouble;
  byId("trouble").hidden = !trouble;
}

// Returns whether to ask again.
async function ask() {
  const token = sessionStorage.getItem("token");
  const response = await fetch("status.json", {
    headers: token ? { Authorization: `Bearer ${encodeURI(token)}` } : {},
    signal: AbortSignal.timeout(15_000),
  });
  const refused = response.status === 401 || response.status === 403;
  byId("login").hidden = !refused;
  if (!refused) {
    take(await response.json());
    return true;
  }
  [last, groups] = [undefined, []];
  sessionStorage.removeItem("token");
  tell(
    !token ? "" : response.status === 401 ? "The broker does not know that token." : await response.text(),
  );
  return false;
}

async function poll() {
  const began = performance.now();
  let again = true;
  try {
    if (!document.hidden) again = await ask();
    byId("main").classList.remove("stale");
  } catch {
    tell("The broker does not answer. Trying again.");
    byId("main").classList.add("stale");
  }
  draw();
  // A broker with very many queues is asked less often.
  clearTimeout(timer);
  if (again) timer = setTimeout(poll, Math.min(10_000, Math.max(1000, 5 * (performance.now() - began))));
}

byId("login").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.setItem("token", typedIn("token"));
  /** @type {HTMLFormElement} */ (byId("login")).reset();
  poll();
};
for (const button of document.querySelectorAll("th button")) {
  button.addEventListener("click", () => {
    sortBy = /** @type {keyof Client} */ (button.getAttribute("data-sort"));
    draw();
  });
}
for (const event of ["hashchange", "input", "resize"]) window.addEventListener(event, draw);
poll();
