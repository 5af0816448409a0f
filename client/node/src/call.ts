// One streaming call on a connection of its own. The only module that knows grpc-js.

import * as grpc from '@grpc/grpc-js';

import type { Settings } from './connection';
import { type CallResult, FairlaneError, MALFORMED, NO_ANSWER } from './errors';
import { proxyAnswer } from './proxy';
import { loadCredentials } from './tls';
import { startTimer } from './waiting';
import { Malformed } from './wire';

const OPTIONS: grpc.ChannelOptions = {
  // Otherwise channels with equal options share one connection.
  'grpc.use_local_subchannel_pool': 1,
  // Only the producer knows what is safe to send again.
  'grpc.enable_retries': 0,
  // The environment's web proxy is not meant for a broker.
  'grpc.enable_http_proxy': 0,
  // A lookup of a TXT record would only slow each connection down.
  'grpc.service_config_disable_resolution': 1,
  'grpc.enable_channelz': 0,
  // Whatever the broker accepted must be receivable.
  'grpc.max_receive_message_length': -1,
  // The default of 64 KiB would make every large response take many round trips.
  'grpc-node.flow_control_window': 4 << 20,
  'grpc.keepalive_time_ms': 10_000,
  'grpc.keepalive_timeout_ms': 10_000,
  'grpc.primary_user_agent': 'fairlane-node',
};

const HANDSHAKE_MS = 1000;

const unchanged = (bytes: Buffer) => bytes;

/** None of these is called once the call has ended. */
export interface Listener {
  onOpen(): void;
  onMetadata?(get: (name: string) => string | undefined): void;
  onResponse(response: Buffer): void;
  /** The call is free for a write. */
  nextRequest(): Buffer | undefined;
}

export class Call {
  readonly result: Promise<CallResult>;
  opened = false;
  ended?: CallResult;
  private resolve!: (result: CallResult) => void;
  private client?: grpc.Client;
  private stream?: grpc.ClientDuplexStream<Buffer, Buffer>;
  private connectTimer?: NodeJS.Timeout;
  private writing = false;
  private closing = false;

  constructor(
    private readonly settings: Settings,
    method: string,
    connectTimeoutMs: number,
    private readonly listener: Listener,
  ) {
    this.result = new Promise((resolve) => (this.resolve = resolve));
    try {
      this.client = this.dial();
    } catch (error) {
      if (!(error instanceof FairlaneError)) throw error;
      this.end({ code: 'UNAVAILABLE', message: error.message });
      return;
    }
    const path = `/fairlane.v1.Broker/${method}`;
    this.stream = this.client.makeBidiStreamRequest(path, unchanged, unchanged, this.metadata());
    this.stream.on('metadata', (metadata: grpc.Metadata) => {
      // A proxy's error page has headers too.
      const ofBroker = !metadata.get('content-type')[0]?.toString().startsWith('text/');
      if (ofBroker && !this.ended) listener.onMetadata?.((name) => metadata.get(name)[0]?.toString());
    });
    this.stream.on('data', (response: Buffer) => this.receive(response));
    this.stream.on('status', (status: grpc.StatusObject) => this.end(this.endingOf(status)));
    // The status says the same.
    this.stream.on('error', () => {});
    // In two steps, so that a program which blocks the event loop does not use up the time for a handshake.
    this.connectTimer = startTimer(connectTimeoutMs - HANDSHAKE_MS, () => {
      this.connectTimer = startTimer(HANDSHAKE_MS, () => this.end(NO_ANSWER));
    });
    this.awaitConnection(this.client.getChannel());
  }

  /** Writes the listener's requests, each once the one before it is written. */
  send(): void {
    if (!this.opened || this.writing || this.ended) return;
    const request = this.listener.nextRequest();
    if (request) {
      this.writing = true;
      this.stream?.write(request, () => {
        this.writing = false;
        this.send();
      });
    } else if (this.closing) {
      this.writing = true;
      this.stream?.end();
    }
  }

  /** Ends the requests, after those that the listener still has. */
  halfClose(): void {
    this.closing = true;
    this.send();
  }

  setReading(reading: boolean): void {
    if (reading) this.stream?.resume();
    else this.stream?.pause();
  }

  end(result: CallResult): void {
    if (this.ended) return;
    this.ended = { ...result, unconnected: !this.opened };
    clearTimeout(this.connectTimer);
    this.stream?.cancel();
    this.client?.close();
    this.resolve(this.ended);
  }

  private dial(): grpc.Client {
    const { server, socketPath, host, tls } = this.settings;
    const target = socketPath ? `unix:${socketPath}` : `dns:${server}`;
    if (!tls) return new grpc.Client(target, grpc.credentials.createInsecure(), OPTIONS);
    const { secureContext, servername, checkServerIdentity } = loadCredentials(host, tls);
    const credentials = grpc.credentials.createFromSecureContext(secureContext, { checkServerIdentity });
    const options = { ...OPTIONS, 'grpc.ssl_target_name_override': servername };
    return new grpc.Client(target, credentials, options);
  }

  private metadata(): grpc.Metadata {
    const metadata = new grpc.Metadata();
    if (this.settings.client) metadata.set('fairlane-client', this.settings.client);
    if (this.settings.token()) metadata.set('authorization', `Bearer ${this.settings.token()}`);
    // A partition then gets only the requests that have messages for it.
    metadata.set('fairlane-resends', 'in-order');
    return metadata;
  }

  private awaitConnection(channel: grpc.ChannelInterface): void {
    if (this.ended) return;
    const state = channel.getConnectivityState(false);
    if (state !== grpc.connectivityState.READY) {
      channel.watchConnectivityState(state, Infinity, () => this.awaitConnection(channel));
      return;
    }
    clearTimeout(this.connectTimer);
    this.opened = true;
    this.listener.onOpen();
    this.send();
  }

  private receive(response: Buffer): void {
    try {
      if (!this.ended) this.listener.onResponse(response);
    } catch (error) {
      if (!(error instanceof Malformed)) throw error;
      this.end(MALFORMED);
    }
  }

  private endingOf(status: grpc.StatusObject): CallResult {
    const code = (grpc.status[status.code] ?? 'UNKNOWN') as CallResult['code'];
    const reason = status.metadata.get('fairlane-reason')[0]?.toString();
    const answer = !reason && proxyAnswer({ code, message: status.details }, this.settings.server);
    if (answer) return answer;
    const token = this.settings.token() ?? '';
    // Hiding a word as short as "a" would only garble the text.
    const message = token.length >= 8 ? status.details.replaceAll(token, '<token>') : status.details;
    return { code, reason, message: message + this.advice(code, reason) };
  }

  private advice(code: CallResult['code'], reason?: string): string {
    if (reason === 'unknown_queue') return ' (`fairlane queue create NAME`)';
    if (code === 'UNIMPLEMENTED') return `; check that ${this.settings.server} is a Fairlane broker`;
    if (code === 'PERMISSION_DENIED') return "; rights are granted in the broker's access file";
    if (code !== 'UNAUTHENTICATED') return '';
    if (this.settings.token()) return "; check that the token's hash is in the broker's access file";
    if (!this.settings.tls?.certificateFile) return '; give the connection a token';
    return "; check that the certificate's name is in the broker's access file, or give a token";
  }
}
