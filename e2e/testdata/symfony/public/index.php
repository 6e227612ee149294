<?php
// A shop whose public pages include a public menu and a private greeting.

use Symfony\Bundle\FrameworkBundle\FrameworkBundle;
use Symfony\Bundle\FrameworkBundle\Kernel\MicroKernelTrait;
use Symfony\Component\DependencyInjection\Loader\Configurator\ContainerConfigurator;
use Symfony\Component\HttpFoundation\RedirectResponse;
use Symfony\Component\HttpFoundation\Request;
use Symfony\Component\HttpFoundation\Response;
use Symfony\Component\HttpKernel\Controller\ControllerReference;
use Symfony\Component\HttpKernel\Fragment\FragmentHandler;
use Symfony\Component\HttpKernel\Kernel;
use Symfony\Component\Routing\Loader\Configurator\RoutingConfigurator;

use function Symfony\Component\DependencyInjection\Loader\Configurator\service;

require 'Symfony/Bundle/FrameworkBundle/autoload.php';

final class Shop
{
    public function __construct(private FragmentHandler $fragments, private string $directory)
    {
    }

    public function page(Request $request, string $name): Response
    {
        $file = "$this->directory/page-$name";
        if ($request->isMethod('POST')) {
            file_put_contents($file, $request->request->get('text'));
            return new RedirectResponse($request->getPathInfo(), 303);
        }
        $text = is_file($file) ? file_get_contents($file) : "The text of $name";
        $body = '<link rel="stylesheet" href="/assets/site.css">' . $this->esi('menu') . $this->esi('greeting');
        return (new Response("$body<main>$text</main>"))->setSharedMaxAge(600);
    }

    // Each rendering differs, so the test can tell a stored one.
    public function menu(): Response
    {
        return (new Response('<nav>' . uniqid() . '</nav>'))->setSharedMaxAge(60);
    }

    public function greeting(Request $request): Response
    {
        $user = $request->hasPreviousSession() ? $request->getSession()->get('user') : 'stranger';
        return new Response("<p>Hello, $user</p>");
    }

    public function login(Request $request): Response
    {
        $request->getSession()->set('user', $request->request->get('user'));
        return new RedirectResponse('/account', 303);
    }

    // This is the call that Twig's render_esi(controller(...)) makes.
    private function esi(string $method): string
    {
        return $this->fragments->render(new ControllerReference("Shop::$method"), 'esi');
    }
}

final class ShopKernel extends Kernel
{
    use MicroKernelTrait;

    public function registerBundles(): iterable
    {
        return [new FrameworkBundle()];
    }

    public function getProjectDir(): string
    {
        return getenv('SITE_DIRECTORY');
    }

    protected function configureContainer(ContainerConfigurator $container): void
    {
        $container->extension('framework', [
            'secret' => 'test',
            'esi' => true,
            'fragments' => true,
            'router' => ['utf8' => true],
            'session' => ['name' => 'any_name', 'handler_id' => null, 'storage_factory_id' => 'session.storage.factory.native'],
        ]);
        $container->services()->set(Shop::class, Shop::class)->public()->args([service('fragment.handler'), '%kernel.project_dir%']);
    }

    protected function configureRoutes(RoutingConfigurator $routes): void
    {
        $routes->add('page', '/pages/{name}')->controller('Shop::page');
        $routes->add('login', '/login')->controller('Shop::login');
        $routes->add('account', '/account')->controller('Shop::greeting');
    }
}

(new ShopKernel('prod', false))->handle(Request::createFromGlobals())->send();
