"""Fields drawn by PyVista, whose plotter the user can turn and zoom. It needs OpenGL."""

from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from fracdg.pictures.box_axes import LINE_COLOUR, TEXT_COLOUR, box_axes
from fracdg.pictures.drawing import DPI
from fracdg.pictures.layout import arrange_panels
from fracdg.pictures.libraries import plotting_module
from fracdg.pictures.opengl import has_screen, using_working_window
from fracdg.pictures.scales import COLOUR_MAP, colour_bar_ticks
from fracdg.pictures.scene import AMBIENT, Scene
from fracdg.support.arrays import Array

# VTK does not lay out a picture by itself. These lengths, in inches, make it resemble the one that Matplotlib draws.
_MARGINS_LEFT_AND_BELOW = np.array([0.95, 0.6])
_MARGINS_RIGHT_AND_ABOVE = np.array([0.3, 0.45])
_Y_AXIS_MARGIN = 0.3  # In a 3D view the labels of the y axis lie to the right of the box.
_CAPTION_GAP = 0.2
_TITLE_HEIGHT = 0.4
_TITLE_FROM_TOP = 0.65 * _TITLE_HEIGHT
_BAR_STRIP_WIDTH = 1.3  # This holds the colour bar and its labels.
_BAR_GAP = 0.05
_BAR_WIDTH = 0.18
_BAR_NAME_GAP = 0.17
_LONGEST_BAR = 4.0
_BAR_RELATIVE_HEIGHT = 0.68  # This is a fraction of the height of all panels.

# Font sizes, in points.
_TITLE_FONT = 12
_CAPTION_FONT = 11
_BAR_FONT = 10
_AXIS_FONT = 9
_POINTS_PER_INCH = 72

_CAMERA_DISTANCE = 4  # In longest sides of the box. Under a parallel projection, any place outside the box will do.
_BAR_COLOURS = 256  # The colour map has this many, and VTK's default of 64 would show as bands.
_JPEG_QUALITY = 95  # Pillow's default blurs text and thin lines.


class PyVistaPanels:
    """A `Drawing` with one panel for each of the `times`.

    Panel k, counted from 1, is subplot (0, k). Subplot (0, 0) lies behind them, with the title and the colour bar.
    """

    def __init__(self, scene: Scene, times: Array, off_screen: bool) -> None:
        self._pyvista = plotting_module("pyvista")
        self._scene = scene
        self._layout = layout = arrange_panels(scene, times.size)
        self._panel_inches = _MARGINS_LEFT_AND_BELOW + layout.box_inches + _MARGINS_RIGHT_AND_ABOVE
        if not scene.is_flat:
            self._panel_inches[0] += _Y_AXIS_MARGIN
        # The centre of the bounding box, measured from the lower left corner of its panel.
        self._centre_inches = _MARGINS_LEFT_AND_BELOW + layout.box_inches / 2
        title_height = _TITLE_HEIGHT if scene.title else 0
        self._window_inches = self._panel_inches * [layout.columns, layout.rows] + [_BAR_STRIP_WIDTH, title_height]

        self.canvas = self._new_plotter(times.size, off_screen)
        self._colours = self._pyvista.LookupTable(cmap=COLOUR_MAP, scalar_range=scene.limits)
        self._fields = []
        self._captions = []
        for index in range(times.size):
            self._place_panel(index)
            self._fields.append(self._add_field())
            self._add_axes()
            self._place_camera()
            self._captions.append(self._add_caption())

        self.canvas.subplot(0, 0)
        self.canvas.renderer.SetViewport(0, 0, 1, 1)
        self.canvas.renderer.InteractiveOff()
        self._add_colour_bar()
        if scene.title:
            self._add_title(scene.title)
        # What the user adds to the plotter should go to the first panel.
        self.canvas.subplot(0, 1)
        # A notebook shows the plotter by this method, with all that the user has added to it.
        self.canvas._repr_png_ = self._png

    def show(self, values: list[Array], captions: list[str]) -> None:
        for field, text, u, caption in zip(self._fields, self._captions, values, captions, strict=True):
            field.point_data["u"][:] = u
            text.SetInput(caption)

    def pixels(self) -> Array:
        self.canvas.render()
        return self.canvas.screenshot(transparent_background=False)

    def save(self, path: Path) -> None:
        plotting_module("PIL.Image").fromarray(self.pixels()).save(path, quality=_JPEG_QUALITY)

    def close(self) -> None:
        self.canvas.close()

    def _png(self) -> bytes:
        buffer = BytesIO()
        plotting_module("PIL.Image").fromarray(self.pixels()).save(buffer, format="png")
        return buffer.getvalue()

    def _new_plotter(self, panel_count: int, off_screen: bool) -> Any:
        with using_working_window():
            plotter = self._pyvista.Plotter(
                shape=(1, panel_count + 1),
                border=False,
                lighting="none",
                window_size=(self._window_inches * DPI).round().astype(int).tolist(),
                # None leaves the choice to the user's PyVista settings.
                off_screen=True if off_screen or not has_screen() else None,
            )
        plotter.set_background("white")
        return plotter

    def _place_panel(self, index: int) -> None:
        """Make a panel the active subplot, and move it to its place in the grid."""
        self.canvas.subplot(0, index + 1)
        row_from_top, column = divmod(index, self._layout.columns)
        lower_left = self._panel_inches * [column, self._layout.rows - 1 - row_from_top]
        upper_right = lower_left + self._panel_inches
        self.canvas.renderer.SetViewport(*lower_left / self._window_inches, *upper_right / self._window_inches)

    def _add_field(self) -> Any:
        scene = self._scene
        # VTK lists each cell as the number of its points, followed by their indices.
        cells = np.insert(scene.simplices, 0, scene.simplices.shape[1], axis=1).ravel()
        if scene.is_curve:
            field = self._pyvista.PolyData(scene.points, lines=cells)
        else:
            field = self._pyvista.PolyData(scene.points, faces=cells)
        field.point_data["u"] = np.zeros(len(scene.points))
        self.canvas.add_mesh(
            field,
            scalars="u",
            cmap=self._colours,
            clim=scene.limits,
            show_scalar_bar=False,
            line_width=5,
            lighting=not (scene.is_flat or scene.is_curve),
            ambient=AMBIENT,
            diffuse=1 - AMBIENT,
        )
        light = self._pyvista.Light(position=scene.view @ scene.light, light_type="camera light")
        self.canvas.add_light(light, only_active=True)
        return field

    def _add_axes(self) -> None:
        lines, labels = box_axes(self._scene, self._layout.length_per_inch)
        outline = self._pyvista.line_segments_from_points(lines.reshape(-1, 3))
        self.canvas.add_mesh(outline, color=LINE_COLOUR, line_width=1.4, lighting=False)
        for label in labels:
            text = self._add_text(label.text, np.zeros(2), _AXIS_FONT, label.side)
            # Anchored in space, a label follows its axis when the user turns the view.
            text.GetPositionCoordinate().SetCoordinateSystemToWorld()
            text.GetPositionCoordinate().SetValue(*label.point)

    def _place_camera(self) -> None:
        """Look along the scene's view, with the bounding box between the margins of the panel."""
        scene = self._scene
        length_per_inch = self._layout.length_per_inch
        _, up, towards_viewer = scene.view
        offset = (self._panel_inches / 2 - self._centre_inches) * length_per_inch
        focus = scene.box.mean(axis=0) + offset @ scene.view[:2]
        position = focus + _CAMERA_DISTANCE * scene.longest_side * towards_viewer
        self.canvas.camera_position = [position, focus, up]
        self.canvas.camera.enable_parallel_projection()
        self.canvas.camera.parallel_scale = self._panel_inches[1] / 2 * length_per_inch
        self.canvas.renderer.ResetCameraClippingRange()

    def _add_caption(self) -> Any:
        """An empty text above the bounding box, which `show` fills."""
        half_height = self._scene.projected_sides[1] / 2 * self._scene.longest_side / self._layout.length_per_inch
        x, y = self._centre_inches
        position = np.array([x, y + half_height + _CAPTION_GAP])
        return self._add_text("", position / self._panel_inches, _CAPTION_FONT)

    def _add_title(self, title: str) -> None:
        boxes_width = self._layout.box_inches[0] + (self._layout.columns - 1) * self._panel_inches[0]
        position = np.array([_MARGINS_LEFT_AND_BELOW[0] + boxes_width / 2, self._window_inches[1] - _TITLE_FROM_TOP])
        self._add_text(title, position / self._window_inches, _TITLE_FONT)

    def _add_text(self, words: str, position: Array, font_size: float, side: tuple[int, int] = (0, 0)) -> Any:
        """`position` is in fractions of the active subplot, and `side` is as in `AxisLabel`."""
        text = self._pyvista.Text(words)
        text.GetPositionCoordinate().SetCoordinateSystemToNormalizedViewport()
        text.GetPositionCoordinate().SetValue(*position)
        font = text.GetTextProperty()
        _set_font(font, font_size)
        # VTK numbers the anchors of a text 0, 1 and 2, from its left and from its bottom.
        font.SetJustification(1 - side[0])
        font.SetVerticalJustification(1 - side[1])
        self.canvas.renderer.AddViewProp(text)
        return text

    def _add_colour_bar(self) -> None:
        window = self._window_inches
        panels_height = self._layout.rows * self._panel_inches[1]
        height = min(_BAR_RELATIVE_HEIGHT * panels_height, _LONGEST_BAR)
        lower_left = np.array([window[0] - _BAR_STRIP_WIDTH + _BAR_GAP, (panels_height - height) / 2])
        # The labels are annotations, since VTK's own number formats differ between its releases.
        positions, texts = colour_bar_ticks(*self._scene.limits)
        self._colours.annotations = dict(zip(positions, texts, strict=True))

        bar = plotting_module("vtkmodules.vtkRenderingAnnotation").vtkScalarBarActor()
        bar.SetLookupTable(self._colours)
        bar.SetMaximumNumberOfColors(_BAR_COLOURS)
        bar.DrawTickLabelsOff()
        bar.SetTextPositionToPrecedeScalarBar()
        bar.SetUnconstrainedFontSize(True)
        bar.SetFixedAnnotationLeaderLineColor(True)
        bar.SetBarRatio(1)
        bar.SetPosition(*lower_left / window)
        bar.SetPosition2(*np.array([_BAR_WIDTH, height]) / window)
        _set_font(bar.GetAnnotationTextProperty(), _BAR_FONT)
        self.canvas.renderer.AddViewProp(bar)
        name_position = lower_left + np.array([_BAR_WIDTH / 2, height + _BAR_NAME_GAP])
        self._add_text("u", name_position / window, _CAPTION_FONT)


def _set_font(font: Any, font_size: float) -> None:
    """Give a VTK text property Matplotlib's font, since VTK's own fonts have no Greek letters."""
    font_file = Path(plotting_module("matplotlib").get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
    font.SetFontFamily(plotting_module("vtkmodules.vtkCommonCore").VTK_FONT_FILE)
    font.SetFontFile(str(font_file))
    font.SetFontSize(round(font_size * DPI / _POINTS_PER_INCH))
    font.SetColor(plotting_module("matplotlib.colors").to_rgb(TEXT_COLOUR))
    font.ShadowOff()
