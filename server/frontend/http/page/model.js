// Turns successive answers of status.json into rates, and judges them.

/**
 * @typedef {[string, number, number, number, number, number, number, number, number, number, number]} RawClient
 * @typedef {{queue: string, group: string, consumers: number, halted: number, fairness: number}} Facts
 * @typedef {{version: string, uptime: number, connections: number, memory: number, freeDisk: number,
 *   damaged: string[], groups: (Facts & {clients: RawClient[]})[]}} Status
 * @typedef {{name: string, published: number, acked: number, backlog: number, inFlight: number, wait: number,
 *   oldest: number, share: number, due: number, paused: number}} Client
 * @typedef {Facts & {name: string, clients: Client[], backlog: number, published: number}} Group
 */

/** @type {<T>(items: T[], value: (item: T) => number) => number} */
export const sum = (items, value) => items.reduce((total, item) => total + value(item), 0);

/** @param {Facts} group */
const nameOf = ({ queue, group }) => (group === "default" ? queue : `${queue}/${group}`);

/**
 * `wait` is the mean for the messages just handed out, or else the age of one that waits, or else NaN.
 * @param {RawClient} now
 * @param {RawClient | undefined} before
 * @param {number} seconds
 * @returns {Client}
 */
function compare(now, before, seconds) {
  const [name, , , , , backlog, inFlight, oldest, share, due, paused] = now;
  const totals = /** @type {const} */ ([1, 2, 3, 4]);
  const continued = before && totals.every((i) => now[i] >= before[i]);
  const [published, acked, waited, waitedSeconds] = totals.map((i) => now[i] - (continued ? before[i] : 0));
  const wait = waited > 0 ? waitedSeconds / waited : backlog > inFlight && oldest > 0 ? oldest : NaN;
  const rates = { published: published / seconds, acked: acked / seconds };
  return { name, ...rates, backlog, inFlight, wait, oldest, share, due, paused };
}

/**
 * Without an earlier answer of the same process, the rates are zero.
 * @param {Status} status
 * @param {Status | undefined} earlier
 * @returns {Group[]}
 */
export function groupsOf(status, earlier) {
  const last = earlier && earlier.uptime < status.uptime ? earlier : status;
  const before = new Map(last.groups.map((group) => [nameOf(group), group.clients]));
  return status.groups.map((group) => {
    const name = nameOf(group);
    const known = new Map(before.get(name)?.map((client) => [client[0], client]));
    const seconds = status.uptime - last.uptime || 1;
    const clients = group.clients.map((client) => compare(client, known.get(client[0]), seconds));
    const [backlog, published] = [sum(clients, (c) => c.backlog), sum(clients, (c) => c.published)];
    return { ...group, name, clients, backlog, published };
  });
}

/** @param {Client} client */
const waiting = (client) => client.backlog - client.inFlight;

/**
 * Those that have ten times as many messages waiting as the usual other client, and over a second's worth.
 * @param {Group} group
 */
export function floodersOf({ clients }) {
  const usual = clients.map(waiting).sort((a, b) => a - b)[Math.floor(clients.length / 2) - 1] ?? 0;
  const floods = clients.filter((c) => waiting(c) > Math.max(100, 10 * usual, c.acked));
  return new Set(floods.sort((a, b) => b.backlog - a.backlog));
}

/** @param {Client} client */
export const isStarved = (client) =>
  waiting(client) > 0 && client.oldest > 1 && client.share < client.due / 2;

/** @param {number} value */
export function amount(value) {
  const step = value < 999.5 ? 0 : Math.min(4, Math.floor(Math.log10(value * 1.0005) / 3));
  return `${Number((value / 1000 ** step).toPrecision(value < 10 ? 2 : 3))}${["", "k", "M", "G", "T"][step]}`;
}

/** @param {number} seconds */
export function timeSpan(seconds) {
  if (Number.isNaN(seconds)) return "–";
  /** @type {[number, string][]} */
  const units = [
    [86400, "d"],
    [3600, "h"],
    [60, "min"],
    [0.9995, "s"],
  ];
  const [size, unit] = units.find(([least]) => seconds >= least) ?? [0.001, "ms"];
  const count = seconds / size;
  return `${count < 9.95 ? Number(count.toFixed(1)) : Math.round(count)} ${unit}`;
}

/** @type {(count: number, noun: string) => string} */
export const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

/**
 * The group's state in a few sentences.
 * @param {Group} group
 */
export function verdictOf(group) {
  const floods = floodersOf(group);
  const others = group.clients.filter((client) => !floods.has(client) && client.wait >= 0);
  const starved = group.clients.filter(isStarved);
  const sentences = [];
  if (floods.size > 0) {
    const [first] = floods;
    const who = floods.size === 1 ? `${first.name} has` : `${first.name} and ${floods.size - 1} more have`;
    const part = Math.floor((100 * sum([...floods], (client) => client.backlog)) / group.backlog);
    sentences.push(`${who} ${part}% of the backlog.`);
  } else {
    sentences.push(group.backlog > 0 || group.published > 0 ? "Nobody is flooding." : "The queue is idle.");
  }
  if (group.consumers === 0 && group.backlog > 0) {
    sentences.push("No consumer is connected.");
  } else if (others.length > 0) {
    const longest = timeSpan(Math.max(...others.map((client) => client.wait)));
    const noun = floods.size > 0 ? "other client" : "client";
    sentences.push(
      `${counted(others.length, noun)} ${others.length === 1 ? "waits" : "wait"} at most ${longest}.`,
    );
  }
  if (starved.length > 0) sentences.push(`Under half of their due: ${counted(starved.length, "client")}.`);
  if (group.halted > 0) sentences.push(`Halted: ${counted(group.halted, "source")}.`);
  return sentences.join(" ");
}
