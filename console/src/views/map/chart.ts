// The Leaflet map. It asks the desk for what is in its view, and draws that.

import "./policy";

import { computed, effect, signal } from "@preact/signals";
import * as L from "leaflet";

import { isLive, send } from "../../state/link";
import { areas, pins, view, wanted, type Area, type Point } from "../../state/map";
import { session } from "../../state/session";
import { boundsOf, drawAreas, near, Pins } from "./layers";
import { addPoint, drawSketch, finish, sketch } from "./sketch";

const REFRESH_MS = 1000;
const CLOSE_ZOOM = 15;
const FIT = { padding: L.point(48, 48), maxZoom: CLOSE_ZOOM, animate: false };

/** The map comes back as it was left. */
let last: { center: L.LatLng; zoom: number } | null = null;

export class Chart {
  readonly map: L.Map;
  /** Changes whenever the map has moved. */
  private readonly moves = signal(0);
  private readonly undo: (() => void)[] = [];
  /** It looks at the whole world, and will then fit what it has found. */
  private isSurveying = false;

  constructor(element: HTMLElement, onPick: (pin: string) => void) {
    const options = { zoomControl: false, attributionControl: false, worldCopyJump: true, minZoom: 1, maxZoom: 19 };
    // Leaflet would end an animation on a map that is gone.
    this.map = L.map(element, { ...options, zoomAnimation: false }).setView(last?.center ?? [20, 0], last?.zoom ?? 2);
    const tiles = session.peek()?.tiles;
    if (tiles) L.tileLayer(tiles.url, { maxZoom: 19, referrerPolicy: "origin" }).addTo(this.map);
    L.control.scale({ imperial: false }).addTo(this.map);
    this.map.on("moveend", () => (this.moves.value = this.moves.peek() + 1));
    const sizes = new ResizeObserver(() => this.map.invalidateSize());
    sizes.observe(element);
    const timer = setInterval(() => this.ask(), REFRESH_MS);
    this.undo.push(
      () => clearInterval(timer),
      () => sizes.disconnect(),
    );
    if (!last) this.showAll();
    this.follow(onPick);
    this.takeDrawing();
  }

  remove(): void {
    if (!this.isSurveying) last = { center: this.map.getCenter(), zoom: this.map.getZoom() };
    this.undo.forEach((step) => step());
    this.map.remove();
    sketch.value = null;
  }

  showAll(): void {
    [this.isSurveying, view.value] = [true, null];
    this.ask();
  }

  showPoint(at: Point): void {
    this.isSurveying = false;
    this.map.setView(at, Math.max(this.map.getZoom(), CLOSE_ZOOM), { animate: false });
  }

  showArea(area: Area): void {
    this.map.fitBounds(boundsOf(area, 0), FIT);
  }

  private ask(): void {
    const bounds = this.isSurveying ? L.latLngBounds([-90, -180], [90, 180]) : this.map.getBounds();
    const corners: [Point, Point] = [
      [bounds.getWest(), bounds.getSouth()],
      [bounds.getEast(), bounds.getNorth()],
    ];
    send({ order: "map", corners });
  }

  private follow(onPick: (pin: string) => void): void {
    const zones = L.layerGroup().addTo(this.map);
    const markers = new Pins(this.map, onPick);
    const roughLongitude = computed(() => (void this.moves.value, 90 * Math.round(this.map.getCenter().lng / 90)));
    this.undo.push(
      effect(() => drawAreas(zones, areas.value, roughLongitude.value)),
      effect(() => (void this.moves.value, markers.show(pins.value))),
      effect(() => (void this.moves.value, void (isLive.value && this.ask()))),
      effect(() => void (view.value && this.isSurveying && this.fit())),
      effect(() => {
        if (wanted.value) this.showPoint(wanted.value);
        wanted.value = null;
      }),
    );
  }

  private fit(): void {
    const [points, shapes] = [pins.peek().map(({ at }) => at), areas.peek()];
    const longitude = points[0]?.[1] ?? (shapes[0] ? boundsOf(shapes[0], 0).getCenter().lng : 0);
    const bounds = L.latLngBounds(points.map((at) => near(longitude, at)));
    shapes.forEach((area) => bounds.extend(boundsOf(area, longitude)));
    // With nothing to show yet, it goes on looking.
    if (!bounds.isValid()) return;
    this.isSurveying = false;
    this.map.fitBounds(bounds, FIT);
  }

  private takeDrawing(): void {
    const [layer, pointer] = [L.layerGroup().addTo(this.map), signal<L.LatLng | null>(null)];
    this.map.on("dragstart zoomstart", () => (this.isSurveying = false));
    this.map.on("click", ({ latlng }) => addPoint(latlng));
    this.map.on("dblclick", finish);
    this.map.on("mousemove", ({ latlng }) => (pointer.value = latlng));
    this.map.on("mouseout", () => (pointer.value = null));
    this.map.on("keydown", ({ originalEvent: { key } }) => {
      if (key === "Enter") addPoint(this.map.getCenter());
      if (key === "Escape") sketch.value = null;
    });
    this.undo.push(
      effect(() => drawSketch(layer, sketch.value?.isDone === false ? pointer.value : null)),
      effect(() => void (sketch.value ? this.map.doubleClickZoom.disable() : this.map.doubleClickZoom.enable())),
    );
  }
}
