// Kubernetes list and watch, on @kubernetes/client-node, as a promise and an async iterable.
import { EventEmitter, on, once } from "node:events";
import { AppsV1Api, CoreV1Api, KubeConfig, type V1ListMeta, Watch } from "@kubernetes/client-node";
import type { KubeObject } from "./kube-files.js";

export interface Source {
  readonly kind: string;
  list(): Promise<{ items: KubeObject[]; resourceVersion: string }>;
  watch(from: string): AsyncIterable<{ type: string; object: KubeObject; resourceVersion: string }>;
}

type ListPage = (request: { limit: number; _continue?: string }) => Promise<{
  items: object[];
  metadata?: V1ListMeta;
}>;

/** 410 Gone: the server no longer has the version, or the continue token, that was asked for. */
export function isGone(error: unknown): boolean {
  const { code, statusCode } = error as { code?: unknown; statusCode?: unknown };
  return code === 410 || statusCode === 410;
}

/** Reads the named kubeconfig and no other: neither the default one nor a Pod's own credentials. */
export function connect(kubeconfig: string, signal: AbortSignal): Source[] {
  const config = new KubeConfig();
  config.loadFromFile(kubeconfig);
  const core = config.makeApiClient(CoreV1Api);
  const apps = config.makeApiClient(AppsV1Api);
  const aborted = once(signal, "abort").then(() => undefined);

  function source(apiVersion: string, kind: string, listPage: ListPage): Source {
    const path = `/${apiVersion === "v1" ? "api" : "apis"}/${apiVersion}/${kind.toLowerCase()}s`;
    // Listed items have no kind, and hold class instances and Dates. Watched ones are plain JSON.
    const toPlain = (item: object): KubeObject => {
      const text = JSON.stringify({ ...item, apiVersion, kind });
      return JSON.parse(text.replace(/("\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)\.000Z"/g, '$1Z"'));
    };
    return {
      kind,
      async list() {
        const items: KubeObject[] = [];
        for (let _continue: string | undefined; ; ) {
          const page = await Promise.race([listPage({ limit: 500, _continue }), aborted]);
          if (!page) throw signal.reason;
          items.push(...page.items.map(toPlain));
          _continue = page.metadata?._continue;
          if (!_continue) return { items, resourceVersion: page.metadata?.resourceVersion ?? "" };
        }
      },
      async *watch(resourceVersion) {
        const stream = new EventEmitter();
        const events = on(stream, "event", { signal });
        const connection = new Watch(config).watch(
          path,
          { resourceVersion, allowWatchBookmarks: true, timeoutSeconds: 300 },
          (type, object) => stream.emit("event", type, object),
          (error) => stream.emit("event", "END", error),
        );
        connection.catch((error) => stream.emit("event", "END", error));
        try {
          for await (const [type, object] of events) {
            if (type === "END" && !object) return;
            if (type === "END") throw object;
            if (type === "ERROR")
              throw Object.assign(new Error(object.message), { code: object.code });
            yield {
              type,
              object: toPlain(object),
              resourceVersion: object.metadata.resourceVersion,
            };
          }
        } finally {
          connection.then(
            (controller) => controller.abort(),
            () => {},
          );
        }
      },
    };
  }

  return [
    source("v1", "Pod", (request) => core.listPodForAllNamespaces(request)),
    source("apps/v1", "ReplicaSet", (request) => apps.listReplicaSetForAllNamespaces(request)),
    source("apps/v1", "Deployment", (request) => apps.listDeploymentForAllNamespaces(request)),
  ];
}
