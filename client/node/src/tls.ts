// Reads the TLS files, and finds mistakes with TLS, which gRPC does not tell from an outage.

import { X509Certificate } from 'node:crypto';
import { readFileSync } from 'node:fs';
import * as net from 'node:net';
import * as tls from 'node:tls';

import type { Settings, Tls } from './connection';
import { FairlaneError, invalid } from './errors';

const PROBE_MS = 1000;
// With an empty SETTINGS frame. Every HTTP/2 server answers it.
const HTTP2_PREFACE = 'PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0';

export interface Credentials {
  secureContext: tls.SecureContext;
  servername: string;
  checkServerIdentity: (host: string, certificate: tls.PeerCertificate) => Error | undefined;
}

function read(role: string, path: string): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    const { code } = error as NodeJS.ErrnoException;
    throw invalid(`the ${role} '${path}' cannot be read (${code}): check its path`);
  }
}

function readAuthorities(path: string): Buffer {
  const pem = read('CA file', path);
  try {
    // Node.js takes any text as a list of CAs, and then trusts nobody.
    new X509Certificate(pem.toString());
  } catch {
    throw invalid(`the CA file '${path}' has no sound PEM certificate`);
  }
  return pem;
}

export function loadCredentials(host: string, options: Tls): Credentials {
  const { caFile, certificateFile, keyFile } = options;
  const ca = caFile ? readAuthorities(caFile) : undefined;
  const cert = certificateFile ? read('certificate file', certificateFile) : undefined;
  const key = keyFile ? read('key file', keyFile) : undefined;
  const name = options.serverName || host;
  try {
    return {
      secureContext: tls.createSecureContext({ ca, cert, key }),
      // grpc-js always announces a name in the handshake, and Node.js objects to an IP address there.
      servername: net.isIP(name) ? 'fairlane.invalid' : name,
      checkServerIdentity: (_, certificate) => tls.checkServerIdentity(name, certificate),
    };
  } catch {
    const both = `'${certificateFile}' and '${keyFile}'`;
    throw invalid(`${both} are not a PEM certificate and its key, or the key has a passphrase`);
  }
}

interface Probe {
  outcome: 'answered' | 'closed' | 'timed out';
  secured: boolean;
  /** Why the broker's certificate is not trusted, as a code of Node.js. */
  verificationError?: string;
}

/** Greets the broker in HTTP/2, without sending the token. */
function probe({ host, port }: Settings, credentials?: Partial<Credentials>): Promise<Probe> {
  return new Promise((resolve) => {
    const secure =
      credentials &&
      tls.connect({ host, port, ...credentials, ALPNProtocols: ['h2'], rejectUnauthorized: false });
    const socket = secure ?? net.connect(port, host);
    let secured = false;
    let verificationError: string | undefined;
    const finish = (outcome: Probe['outcome']) => {
      clearTimeout(timer);
      socket.destroy();
      resolve({ outcome, secured, verificationError });
    };
    const timer = setTimeout(finish, PROBE_MS, 'timed out');
    socket.on(secure ? 'secureConnect' : 'connect', () => {
      secured = secure !== undefined;
      if (secure && !secure.authorized) verificationError = String(secure.authorizationError);
      socket.write(HTTP2_PREFACE);
    });
    // These two begin a TLS alert and a TLS handshake.
    socket.on('data', ([first]: Buffer) => finish(first === 0x15 || first === 0x16 ? 'closed' : 'answered'));
    socket.on('error', () => finish('closed')).on('close', () => finish('closed'));
  });
}

async function diagnoseTls(settings: Settings): Promise<string | undefined> {
  if (!settings.tls) {
    const { secured } = await probe(settings, {});
    return secured ? 'speaks TLS: set tls, with caFile for a CA of your own' : undefined;
  }
  const { serverName, certificateFile } = settings.tls;
  const credentials = loadCredentials(settings.host, settings.tls);
  const { outcome, secured, verificationError } = await probe(settings, credentials);
  if (verificationError === 'ERR_TLS_CERT_ALTNAME_INVALID') {
    const name = serverName || settings.host;
    return `has a certificate that is not for ${name}: use a name that it has, or set serverName`;
  }
  if (verificationError === 'CERT_HAS_EXPIRED' || verificationError === 'CERT_NOT_YET_VALID') {
    return `cannot be trusted (${verificationError}): renew its certificate, or correct the clock`;
  }
  if (verificationError) {
    return `has a certificate that cannot be verified (${verificationError}): give its CA as caFile`;
  }
  if (outcome !== 'closed') return undefined;
  if (!secured) {
    const answersPlaintext = (await probe(settings)).outcome === 'answered';
    return answersPlaintext ? 'does not speak TLS: check the port, or leave tls unset' : undefined;
  }
  // Under TLS 1.3 the handshake ends before the broker has judged the client. Once may be a broker that was
  // just going down.
  const again = await probe(settings, credentials);
  if (again.outcome !== 'closed' || !again.secured) return undefined;
  return certificateFile
    ? `refuses the certificate '${certificateFile}': use a valid one from its tls_client_ca`
    : 'wants a client certificate: give certificateFile and keyFile';
}

export async function throwIfTlsMisconfigured(settings: Settings): Promise<void> {
  if (settings.socketPath) return;
  const mistake = await diagnoseTls(settings);
  if (mistake) throw new FairlaneError('UNAUTHENTICATED', `the broker at ${settings.server} ${mistake}`);
}
