export { mirror } from "./mirror.js";
export { Progress, resource } from "./models.js";
export type { KubeObject, Mirror, MirrorOptions, Source, SourceStatus, Wire } from "./types.js";
