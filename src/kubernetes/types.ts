import type { RequestOptions } from "node:https";
import type { Input, Model, Row } from "../model/types.js";

/** A client's type as JSON has it: with a string for each `Date`. */
export type Wire<T> = T extends Date
  ? string
  : T extends object
    ? { [K in keyof T]: Wire<T[K]> }
    : T;

/** What every Kubernetes object has. It is the type of `object` where `resource` is given none. */
export interface KubeObject {
  apiVersion: string;
  kind: string;
  metadata: {
    uid: string;
    name: string;
    namespace?: string;
    resourceVersion: string;
    deletionTimestamp?: string;
    labels?: Record<string, string>;
    annotations?: Record<string, string>;
    ownerReferences?: { uid: string; kind: string; name: string; controller?: boolean }[];
    [other: string]: unknown;
  };
  [other: string]: unknown;
}

/** The part of `@kubernetes/client-node`'s `KubeConfig` that a mirror uses. */
export interface KubeConfig {
  getCurrentCluster(): { readonly server: string } | null;
  applyToHTTPSOptions(options: RequestOptions): Promise<void>;
}

/** One kind of object to mirror, and the model that holds it. */
export interface Source<M extends Model = Model> {
  /** A model with the fields of `resource()`. */
  readonly model: M;
  /** As in a manifest: `"v1"`, `"apps/v1"`, `"example.com/v1"`. */
  readonly apiVersion: string;
  readonly kind: string;
  /** Default: all namespaces. */
  readonly namespace?: string;
  readonly labelSelector?: string;
  readonly fieldSelector?: string;
  /** Gives further fields, or a trimmed `object`. It should depend on the object alone. */
  row?(object: Row<M> extends { object: infer T } ? T : KubeObject): Partial<Input<M>>;
}

/** The options of `mirror`. Times are in milliseconds. */
export interface MirrorOptions {
  /** How long a connection may be silent before it is made again. Default: 90,000. */
  readonly timeout?: number;
  /** How often each source is listed anew. Default: an hour. */
  readonly relist?: number;
  /** Gets each failure. Default: the store's `"error"` event. */
  readonly error?: (error: Error) => unknown;
  /** Stops the mirror when it aborts. */
  readonly signal?: AbortSignal;
}

/** How one source is doing. */
export interface SourceStatus {
  readonly kind: string;
  readonly namespace: string | undefined;
  readonly state: "connecting" | "listing" | "watching" | "retrying" | "stopped";
  /** The version that the rows are at. */
  readonly resourceVersion: string | undefined;
  /** When the server last answered a list or a watch with success. */
  readonly lastContact: Date | undefined;
  /** The last failure, until a list or a watch succeeds. */
  readonly error: Error | undefined;
}

/** A running mirror. It keeps the process alive until it stops. */
export interface Mirror extends AsyncDisposable {
  /** One for each source, in their order. */
  readonly status: SourceStatus[];
  /** Resolves once each source has listed, or has resumed and taken its backlog. Rejects at a stop before that. */
  synced(): Promise<void>;
  stop(): Promise<void>;
}
