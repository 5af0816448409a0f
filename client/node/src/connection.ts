// Where the broker is and who the client is. Mistakes are refused here, before anything is dialled.

import { BlockList, isIP } from 'node:net';

import { asText, checkKeys, type FairlaneError, inRange, invalid } from './errors';

/** The files are PEM, and are read anew for each connection. */
export interface Tls {
  caFile?: string;
  certificateFile?: string;
  keyFile?: string;
  /** The name in the broker's certificate; by default the host of `server`. */
  serverName?: string;
}

/** Settings only: each producer and consumer makes a connection of its own from them. */
export interface Connection {
  /** HOST:PORT or unix:PATH; 127.0.0.1:7433 by default. */
  server?: string;
  /** The unit of fairness; this machine's address by default. */
  client?: string;
  token?: string;
  /** Absent is plaintext. */
  tls?: Tls;
  /** Allows a token without TLS beyond loopback. */
  insecure?: boolean;
  /** How long the broker may be unreachable or out of room before the work fails; 30,000 by default. */
  giveUpAfterMs?: number;
  /** Called once for each outage, with its cause. */
  onOutage?: (cause: FairlaneError) => void;
}

const KEYS = ['server', 'client', 'token', 'tls', 'insecure', 'giveUpAfterMs', 'onOutage'];
const LOOPBACK = new BlockList();
LOOPBACK.addSubnet('127.0.0.0', 8);
LOOPBACK.addAddress('::1', 'ipv6');

/** A connection that is checked and has its defaults. */
export class Settings {
  readonly server: string;
  /** Of a server that is unix:PATH. */
  readonly socketPath?: string;
  readonly host: string;
  readonly port: number;
  readonly client: string;
  readonly tls?: Tls;
  readonly giveUpAfterMs: number;
  readonly onOutage: Connection['onOutage'];
  // Private, so that printing a producer or a consumer does not show it.
  readonly #token?: string;

  constructor(connection: Connection) {
    checkKeys('the connection', connection, KEYS);
    this.server = asText('server', connection.server ?? '127.0.0.1:7433');
    const address = /^(?:\[([\w.:-]+)\]|([\w.-]+)):(\d{1,5})$/.exec(this.server);
    this.host = address?.[1] ?? address?.[2] ?? 'localhost';
    this.port = Number(address?.[3]);
    // With a port in place of the path, "unix" is a host.
    if (!address && this.server.startsWith('unix:')) {
      this.socketPath = checkedSocketPath(this.server, connection);
    } else if (!(this.port > 0 && this.port < 65536)) {
      throw invalid(
        `the server "${this.server}" is not HOST:PORT, such as 127.0.0.1:7433 or [::1]:7433, nor unix:PATH`,
      );
    }
    this.client = asText('client', connection.client ?? '');
    if (!/^[ -~]{0,128}$/.test(this.client)) {
      throw invalid(`the client name "${this.client}" is not 1 to 128 printable ASCII characters`);
    }
    this.giveUpAfterMs = inRange('giveUpAfterMs', connection.giveUpAfterMs ?? 30_000, 0);
    this.onOutage = connection.onOutage;
    if (connection.tls !== undefined) this.tls = checkedTls(connection.tls);
    if (connection.token === undefined) return;
    this.#token = parseToken(asText('token', connection.token));
    if (!this.tls && connection.insecure !== true && !isLoopback(this.host)) {
      throw invalid(
        `the token would travel to ${this.server} unencrypted, so nothing was sent: ` +
          'set tls, or insecure: true on a network that you trust',
      );
    }
  }

  token(): string | undefined {
    return this.#token;
  }

  /** What a call needs of the settings, as plain data that can go to another thread. */
  toConnection(): Connection {
    // The constructor has already decided whether the token may travel.
    return { server: this.server, client: this.client, tls: this.tls, token: this.#token, insecure: true };
  }
}

function checkedSocketPath(server: string, connection: Connection): string {
  const path = server.replace(/^unix:(\/\/(?=\/))?/, '');
  if (!/^[^\0\n]+$/.test(path) || Buffer.byteLength(path) > 107) {
    throw invalid(`the server "${server}" needs a path of 1 to 107 bytes`);
  }
  if (connection.tls !== undefined) throw invalid('a Unix socket has no TLS: leave tls unset');
  return path;
}

function checkedTls(tls: Tls): Tls {
  checkKeys('tls', tls, ['caFile', 'certificateFile', 'keyFile', 'serverName']);
  for (const [name, value] of Object.entries(tls)) {
    if (asText(name, value ?? '').includes('-----BEGIN')) {
      throw invalid(`${name} is given as PEM text: give its path`);
    }
  }
  if (!tls.certificateFile !== !tls.keyFile) {
    throw invalid('a certificate and its key come together: give certificateFile and keyFile');
  }
  if (!/^[\w.:-]*$/.test(tls.serverName ?? '')) {
    throw invalid(`the TLS server name "${tls.serverName}" is not a host name or an IP address`);
  }
  return { ...tls };
}

function isLoopback(host: string): boolean {
  const version = isIP(host);
  // Any other name could resolve to anywhere, and differently at each connection.
  if (version === 0) return host.toLowerCase() === 'localhost';
  return LOOPBACK.check(host, version === 4 ? 'ipv4' : 'ipv6');
}

/** Takes a token, or the whole output of `fairlaned token`. */
function parseToken(text: string): string {
  const lines = text.split('\n').map((line) => line.trim().replace(/^token:\s*/, ''));
  const [token, ...others] = lines.filter((line) => line && !/^(hash|sha256):/.test(line));
  if (token && others.length === 0 && /^[!-~]{1,4096}$/.test(token)) return token;
  throw invalid('the token is empty, a hash or malformed: use the `token:` line of `fairlaned token`');
}
