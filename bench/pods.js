// Generated Kubernetes Pods of about 7 KB, as an API server would list them.
import { createHash } from "node:crypto";
import { managedFields } from "./managed-fields.js";

const REPLICAS = 40;
const NAMESPACES = 50;
const PODS_ON_A_NODE = 100;
const EPOCH = Date.UTC(2024, 0, 1);

const digest = (text) => createHash("sha256").update(text).digest("hex");
const uid = (hex) => hex.replace(/^(.{8})(.{4}).(.{3}).(.{3})(.{12}).*/, "$1-$2-4$3-8$4-$5");
const timestamp = (seconds) => new Date(EPOCH + 1000 * seconds).toISOString().replace(".000", "");
const address = (net, n) => `10.${net + (n >> 16)}.${(n >> 8) & 255}.${n & 255}`;
const fieldRef = (fieldPath) => ({ fieldRef: { apiVersion: "v1", fieldPath } });

/**
 * The Pod `n`, as new objects on each call. Its versions differ only in `resourceVersion`, which
 * rises with the version and then with `n` (below a million), and in a restart count and two times.
 */
export function pod(n, version = 1) {
  const set = Math.floor(n / REPLICAS);
  const app = `app-${set}`;
  const [own, shared] = [digest(`pod ${n}`), digest(app)];
  const template = shared.slice(-10);
  const generateName = `${app}-${template}-`;
  const labels = { app, tier: set % 2 ? "front" : "back", "pod-template-hash": template };
  const annotations = { "prometheus.io/scrape": "true", "prometheus.io/port": "9090" };
  const ownerReferences = [
    {
      apiVersion: "apps/v1",
      kind: "ReplicaSet",
      name: `${app}-${template}`,
      uid: uid(shared),
      controller: true,
      blockOwnerDeletion: true,
    },
  ];
  const spec = specOf(n, app, `kube-api-access-${own.slice(-5)}`);
  const status = statusOf(n, version, spec.containers[0], own, shared);
  // The scheduler and admission add to the spec what the controller did not ask for.
  const { nodeName, tolerations, priority, preemptionPolicy, volumes, ...asked } = spec;
  const created = timestamp(n);
  return {
    kind: "Pod",
    apiVersion: "v1",
    metadata: {
      name: generateName + n.toString(36).padStart(5, "0"),
      generateName,
      namespace: `team-${set % NAMESPACES}`,
      uid: uid(own),
      resourceVersion: String(version * 1_000_000 + n),
      creationTimestamp: created,
      labels,
      annotations,
      ownerReferences,
      managedFields: [
        managedFields("kube-controller-manager", created, {
          metadata: { annotations, generateName, labels, ownerReferences },
          spec: { ...asked, volumes: volumes.slice(0, -1) },
        }),
        {
          ...managedFields("kubelet", timestamp(n + 60 * version), { status }),
          subresource: "status",
        },
      ],
    },
    spec,
    status,
  };
}

function specOf(n, app, token) {
  return {
    volumes: [
      { name: "config", configMap: { name: `${app}-config`, defaultMode: 420 } },
      {
        name: token,
        projected: {
          sources: [
            { serviceAccountToken: { expirationSeconds: 3607, path: "token" } },
            { configMap: { name: "kube-root-ca.crt", items: [{ key: "ca.crt", path: "ca.crt" }] } },
            { downwardAPI: { items: [{ path: "namespace", ...fieldRef("metadata.namespace") }] } },
          ],
          defaultMode: 420,
        },
      },
    ],
    containers: [
      {
        name: "server",
        image: `registry.example.com/services/${app}:1.4.2`,
        args: ["serve", "--config=/etc/server/config.yaml", "--metrics=:9090"],
        ports: [{ name: "http", containerPort: 8080, protocol: "TCP" }],
        env: [
          { name: "LOG_LEVEL", value: "info" },
          { name: "POD_NAME", valueFrom: fieldRef("metadata.name") },
          { name: "POD_NAMESPACE", valueFrom: fieldRef("metadata.namespace") },
          { name: "DATABASE_URL", valueFrom: { secretKeyRef: { name: app, key: "database" } } },
        ],
        resources: {
          limits: { cpu: "1", memory: "512Mi" },
          requests: { cpu: "100m", memory: "128Mi" },
        },
        volumeMounts: [
          { name: "config", readOnly: true, mountPath: "/etc/server" },
          {
            name: token,
            readOnly: true,
            mountPath: "/var/run/secrets/kubernetes.io/serviceaccount",
          },
        ],
        readinessProbe: {
          httpGet: { path: "/ready", port: 8080, scheme: "HTTP" },
          timeoutSeconds: 1,
          periodSeconds: 10,
          successThreshold: 1,
          failureThreshold: 3,
        },
        terminationMessagePath: "/dev/termination-log",
        terminationMessagePolicy: "File",
        imagePullPolicy: "IfNotPresent",
      },
    ],
    restartPolicy: "Always",
    terminationGracePeriodSeconds: 30,
    dnsPolicy: "ClusterFirst",
    serviceAccountName: app,
    serviceAccount: app,
    nodeName: `node-${Math.floor(n / PODS_ON_A_NODE)}`,
    securityContext: { runAsUser: 1000, runAsNonRoot: true },
    schedulerName: "default-scheduler",
    tolerations: ["not-ready", "unreachable"].map((reason) => ({
      key: `node.kubernetes.io/${reason}`,
      operator: "Exists",
      effect: "NoExecute",
      tolerationSeconds: 300,
    })),
    priority: 0,
    enableServiceLinks: true,
    preemptionPolicy: "PreemptLowerPriority",
  };
}

function statusOf(n, version, { name, image }, own, shared) {
  const podIP = address(128, n + 1);
  return {
    phase: "Running",
    conditions: ["Initialized", "Ready", "ContainersReady", "PodScheduled"].map((type) => ({
      type,
      status: "True",
      lastProbeTime: null,
      lastTransitionTime: timestamp(n),
    })),
    hostIP: address(0, 1 + Math.floor(n / PODS_ON_A_NODE)),
    podIP,
    podIPs: [{ ip: podIP }],
    startTime: timestamp(n),
    containerStatuses: [
      {
        name,
        state: { running: { startedAt: timestamp(n + 60 * version) } },
        lastState: {},
        ready: true,
        restartCount: version - 1,
        image,
        imageID: `${image.split(":")[0]}@sha256:${shared}`,
        containerID: `containerd://${own}`,
        started: true,
      },
    ],
    qosClass: "Burstable",
  };
}
